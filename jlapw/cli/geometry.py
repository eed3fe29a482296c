"""The commands that look for the geometry of least energy: `relax` and `eos`."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree

import jlapw
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import FORCE, PRESSURE, state_results
from jlapw.io.atomic_write import NO_ROOM, replacing
from jlapw.io.readers.moments import AXIS_KEY
from jlapw.numerics.advice import warn
from jlapw.properties.fields.moment_vector import moment_axis
from jlapw.runtime.modules import changed
from jlapw.system.crystal import given_nuclear_charges
from jlapw.system.sites import FIXED_AXES, fixed_from_constraints
from jlapw.terms.catalogue import require
from jlapw.workflows.geometry.constraints import fixed_atoms, free_moves, with_fixed_atoms

# The formats whose ASE writer keeps fixed atoms, and the axes along which it keeps single coordinates.
_CONSTRAINT_AXES = {
    "vasp": ["cell"],
    "extxyz": ["cartesian"],
    "aims": ["cartesian"],
    "traj": FIXED_AXES,
    "json": FIXED_AXES,
}


def _structure_format(path: Path, crystal: jlapw.Crystal) -> str:
    """A trial with the first geometry finds the formats that need more than a structure, or another package."""
    from ase.io.formats import filetype

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            name = filetype(str(path), read=False)
            _for_format(crystal, name).to_ase().write(Path(folder) / path.name, name)
        except Exception as error:
            if getattr(error, "errno", None) not in NO_ROOM:
                raise ValueError(
                    f"ASE cannot write {path} ({error!r}): end the name in .cif, .vasp, .xsf or .extxyz."
                ) from error
    return name


def _fixed_by_command(job: Job, earlier: jlapw.Relaxation | None) -> list[int] | None:
    """The atoms that --fix and FILE fix whole, or None to keep those of the relaxation that goes on."""
    if dropped := fixed_from_constraints(job.atoms)[2]:
        raise ValueError(
            f"jlapw relax cannot honour {', '.join(dropped)} here: fix coordinates along x, y and z, or along the "
            "cell's vectors. For other constraints, use one of ASE's optimisers with the JLAPW calculator."
        )
    fixed = [*job.options["fix"], *fixed_atoms(job.crystal)]
    if earlier:
        atoms = earlier.search.fixed_atoms + fixed
        if with_fixed_atoms(job.crystal, atoms).fixed != with_fixed_atoms(earlier.crystal, atoms).fixed:
            raise ValueError(
                "The relaxation in --save fixes other coordinates: use its FILE, or another --save."
            )
    return fixed or None


def _for_format(crystal: jlapw.Crystal, name: str) -> jlapw.Crystal:
    """With its fixed coordinates along the axes that the format knows, if they can be put so."""
    axes = "cell" if name == "vasp" else "cartesian"
    vectors = np.asarray(crystal.cell) if axes == "cell" else np.eye(3)
    free = free_moves(crystal)
    is_free = np.isclose(vectors @ free, vectors, rtol=0, atol=1e-6).all(axis=2)
    other = changed(crystal, fixed=~is_free, fixed_axes=axes)
    return other if np.allclose(free_moves(other), free, atol=1e-6) else crystal


def _write_structure(
    path: Path, name: str, crystal: jlapw.Crystal, info: dict[str, Any], overwrite: bool
) -> None:
    crystal = _for_format(crystal, name)
    atoms = crystal.to_ase()
    atoms.info |= info
    with replacing(path, overwrite) as temporary:
        atoms.write(temporary, name)
    if given_nuclear_charges(crystal) is not None and name != "extxyz":
        warn(f"{path} does not hold the nuclear charges: a name that ends in .extxyz keeps them.")
    flags = np.array(crystal.fixed)
    axes = _CONSTRAINT_AXES.get(name, ())
    whole = not np.any(flags.any(axis=1) & ~flags.all(axis=1))
    if flags.any() and not (axes and (whole or crystal.fixed_axes in axes)):
        warn(f"{path} may not hold the fixed coordinates: a name that ends in .traj keeps them all.")


def relax(options: Options) -> None:
    job = Job(options)
    require(job.model, "energy")
    output = job.output("output")
    output_format = _structure_format(output, job.crystal) if output else ""
    earlier = job.claim_save_file()
    if isinstance(earlier, jlapw.State):
        raise ValueError(f"{options['save']} holds a state, not a relaxation: choose another --save.")
    fixed = _fixed_by_command(job, earlier)

    def progress(now: jlapw.Relaxation) -> None:
        job.save(now)
        force = np.linalg.norm(now.forces, axis=1).max() * FORCE
        job.say(
            f"call {len(now.energies):3d}  free energy {now.energies[-1] * Hartree:.6f} eV  "
            f"force {force:.4f} eV/angstrom  stress {float(abs(now.stress).max()) * PRESSURE:.3f} GPa"
        )

    with job.working("compiling, then relaxing"):
        result = jlapw.relax(
            earlier or job.crystal,
            job.model,
            job.solver(),
            cell=options["cell"],
            fixed=fixed,
            force_tolerance=options["fmax_ev_per_angstrom"] / FORCE,
            stress_tolerance=options["smax_gpa"] / PRESSURE,
            max_steps=options["max_steps"],
            progress=progress,
            **job.keywords,
        )
    atoms = result.crystal.to_ase()
    results = state_results(result.state) | {
        "converged": result.converged,
        "force_calls": len(result.energies),
        "cell_angstrom": atoms.cell.array,
        "positions_angstrom": atoms.positions,
        "forces_ev_per_angstrom": np.asarray(result.forces) * FORCE,
        "stress_gpa": np.asarray(result.stress) * PRESSURE,
    }
    if not result.converged:
        results["error"] = (
            "The relaxation has not converged: raise --max-steps; with --save, --resume goes on from here."
        )
    elif output:
        info = {} if job.model.axis is None else {AXIS_KEY: moment_axis(result.state)}
        with job.outputs.writing_if_possible(output):
            _write_structure(output, output_format, result.crystal, info, job.outputs.overwrite)
    job.finish(results)


def eos(options: Options) -> None:
    job = Job(options)
    require(job.model, "energy")
    smallest, largest = sorted(options["volume_range"])
    scales = np.linspace(smallest, largest, options["volumes"]).tolist()
    with job.working("compiling, then iterating at each volume"):
        curve = jlapw.equation_of_state(job.crystal, job.model, scales=scales, **job.series(), **job.keywords)
    job.draw(curve)
    results = {
        "converged": True,
        "kpts": curve.kpts,
        "volumes_angstrom3": curve.volumes * Bohr**3,
        "free_energies_ev": curve.energies * Hartree,
        "v0_angstrom3": curve.volume * Bohr**3,
        "e0_ev": curve.energy * Hartree,
        "b0_gpa": curve.bulk_modulus * PRESSURE,
        "b1": curve.bulk_modulus_derivative,
    }
    if job.model.spin:
        results["moments_bohr_magneton"] = curve.moments
    job.finish(results)
