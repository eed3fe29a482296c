"""`jlapw phonons`: its solver, and its results in THz and eV."""

import numpy as np
from ase.units import Bohr, Hartree

from jlapw.cli.inputs import solver_from
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.pictures import draw, plot_path
from jlapw.cli.results import FORCE, Results
from jlapw.cli.runtime import devices_for
from jlapw.cycle.solver import Solver
from jlapw.io.phonopy_files import require_phonopy_folder
from jlapw.potential.abilities import Ability
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ
from jlapw.terms.catalogue import require
from jlapw.workflows.vibrations.phonon_dispersion import (
    DENSITY_TOLERANCE,
    PhononDispersion,
    phonon_dispersion,
)

_ROOM_TEMPERATURE = 300.0


def supercell_solver(job: Job) -> Solver:
    if job.options["order_orbitals"]:
        return job.solver()  # refuses, with the cure
    options = job.options | {"density_tolerance": job.options["density_tolerance"] or DENSITY_TOLERANCE}
    return solver_from(options, devices_for())


def phonon_results(result: PhononDispersion) -> tuple[Results, Results]:
    """What is printed, and the tables that only JSON holds."""
    path = result.path
    thermal = result.thermal
    polar = result.phonopy.nac_params
    frequencies = result.frequencies / TERAHERTZ
    labels = path.get_linear_kpoint_axis()[2]
    special: Results = {}
    for label in labels:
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
    job = Job(options | {"qpts": None})  # here it is the mesh of the phonons
    job.keywords.pop("qpts", None)  # that of a stored hybrid: exchange takes each supercell's whole mesh
    require(job.model, Ability.ENERGY)
    picture = plot_path(job)
    folder = options["output"] and require_phonopy_folder(options["output"], job.outputs.overwrite)
    solver = supercell_solver(job)
    step = options["displacement_angstrom"]
    with job.working("compiling, then iterating at each displacement"):
        result = phonon_dispersion(
            job.crystal,
            job.model,
            options["supercell"],
            qpts=options["qpts"],
            primitive=not options["folded"],
            solver=solver,
            path=options["path"],
            points=options["points"],
            mesh=options["q_mesh"],
            splitting=options["splitting"],
            progress=job.report_step,
            announce=job.say,
            checkpoint=job.save_file,
            **job.keywords | ({"displacement": step / Bohr} if step else {}),
        )
    if folder:
        with job.outputs.writing_if_possible(folder):
            result.write(folder, overwrite=job.outputs.overwrite)
    draw(job, result, picture)
    results, tables = phonon_results(result)
    job.finish({"formula": job.crystal.formula, "converged": True} | results, tables)
