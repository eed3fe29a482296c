"""`jlapw phonons`, with its results in THz and eV."""

import numpy as np
from ase.units import Bohr, Hartree

import jlapw
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import FORCE, Results
from jlapw.io.phonopy_files import require_phonopy_folder
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ
from jlapw.terms.catalogue import require
from jlapw.workflows.vibrations.phonon_dispersion import DENSITY_TOLERANCE, PhononDispersion

_ROOM_TEMPERATURE = 300.0


def phonon_results(result: PhononDispersion) -> tuple[Results, Results]:
    """What is printed, and the tables that only JSON holds."""
    path = result.path
    thermal = result.thermal
    polar = result.phonopy.nac_params
    frequencies = result.frequencies / TERAHERTZ
    special: Results = {}
    for label in path.get_linear_kpoint_axis()[2]:
        if label in path.special_points:
            nearest = abs(path.kpts - path.special_points[label]).sum(axis=1).argmin()
            special[label] = frequencies[nearest]
    curves = {
        "free_energy_ev": thermal.free_energy * Hartree,
        "entropy_ev_per_k": thermal.entropy * Hartree,
        "heat_capacity_ev_per_k": thermal.heat_capacity * Hartree,
    }
    results = {
        "supercell": np.array(result.supercell),
        "supercell_kpts": result.kpts,
        "displacements": len(result.runs),
        "largest_cell_atoms": max(result.runs),
        "unit_cell_atoms": len(result.phonopy.primitive),
        "residual_force_ev_per_angstrom": result.residual_force * FORCE,
        "acoustic_error_thz": result.acoustic_error / TERAHERTZ,
        "lo_to_splitting": polar is not None,
        "path": path.path,
        "special_points_thz": special,
        "lowest_frequency_thz": float(frequencies.min()),
        "zero_point_energy_ev": float(thermal.free_energy[0]) * Hartree,
        "at_300_k": {
            name: float(np.interp(_ROOM_TEMPERATURE, thermal.temperatures, curve))
            for name, curve in curves.items()
        },
    }
    if polar is not None:
        results |= {"born_charges": polar["born"], "dielectric_tensor": polar["dielectric"]}
    tables = {
        "unit_cell_angstrom": path.cell.array,
        "qpoints": path.kpts,
        "frequencies_thz": frequencies,
        "dos_frequencies_thz": result.dos_frequencies / TERAHERTZ,
        "dos_per_thz": result.dos * TERAHERTZ,
        "thermal": {"temperatures_k": thermal.temperatures} | curves,
    }
    return results, tables


def phonons(options: Options) -> None:
    tolerance = options["density_tolerance"] or DENSITY_TOLERANCE
    job = Job(options | {"qpts": None, "density_tolerance": tolerance})  # here --qpts is the phonons' mesh
    require(job.model, "energy")
    job.keywords.pop("qpts", None)  # that of a stored hybrid: exchange takes each supercell's whole mesh
    folder = options["output"] and require_phonopy_folder(options["output"], job.outputs.overwrite)
    step = options["displacement_angstrom"]
    with job.working("compiling, then iterating at each displacement"):
        result = jlapw.phonon_dispersion(
            job.crystal,
            job.model,
            options["supercell"],
            qpts=options["qpts"],
            primitive=not options["folded"],
            path=options["path"],
            points=options["points"],
            mesh=options["q_mesh"],
            splitting=options["splitting"],
            announce=job.say,
            **job.series(),
            **job.keywords | ({"displacement": step / Bohr} if step else {}),
        )
    if folder:
        with job.outputs.writing_if_possible(folder):
            result.write(folder, overwrite=job.outputs.overwrite)
    job.draw(result)
    results, tables = phonon_results(result)
    job.finish({"formula": job.crystal.formula, "converged": True} | results, tables)
