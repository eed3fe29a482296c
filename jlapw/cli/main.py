"""The commands. Exit codes: 0 done, 2 bad input, 3 the calculation failed or did not converge."""

import json
import sys
from pathlib import Path
from typing import Any

import ase.io
import click
import jax
import numpy as np
from ase.constraints import FixAtoms
from ase.io.formats import UnknownFileTypeError, filetype, get_ioformat
from ase.units import Bohr, Hartree

import jlapw
from jlapw.basis.memory import shortage
from jlapw.basis.outline import describe, outline
from jlapw.basis.settings import resolve_settings
from jlapw.cli.job import Job
from jlapw.cli.options import POSITIVE, shared_options
from jlapw.cli.results import FIELD_GRADIENT, FORCE, PRESSURE, core_level_results, show, state_results
from jlapw.derivatives.differentiable import forces_and_stress
from jlapw.io.atomic_write import replacing
from jlapw.io.plots import require_plot_format
from jlapw.io.volumetric import QUANTITIES, grid_format
from jlapw.properties.band_structure import band_path
from jlapw.properties.real_space import vacuum_plane
from jlapw.properties.relaxation import state_of

BAD_INPUT, FAILED = 2, 3
PATH = click.Path(path_type=Path)
save_option = click.option("--save", type=PATH, help="Store the result in this HDF5 file, along the way too.")
resume_option = click.option("--resume", is_flag=True, help="Continue the file of --save, if it exists.")
plot_option = click.option("--plot", type=PATH, help="Draw the result in this .png, .pdf or .svg file.")


@click.group()
@click.version_option(jlapw.__version__)
def commands() -> None:
    """All-electron, full-potential LAPW. FILE is a structure, or a state stored with --save."""


def _finish(results: dict[str, Any], options: dict[str, Any], tables: dict[str, Any] | None = None) -> None:
    show(results, options["json"], tables)
    if "error" in results:
        click.echo(f"Error: {results['error']}", err=True)
        sys.exit(FAILED)


def _plot_path(job: Job) -> Path | None:
    if path := job.output("plot"):
        require_plot_format(path)
    return path


def _draw(job: Job, result: Any, path: Path | None) -> None:
    if path:
        jlapw.plot(result, path, title=job.crystal.formula, overwrite=job.options["overwrite"])


@commands.command()
@shared_options
@save_option
@resume_option
@click.option(
    "--initial", type=PATH, help="Start from this stored state, of another mesh or a nearby geometry."
)
@click.option("--forces", is_flag=True, help="Also give forces and stress.")
@click.option("--core-levels", is_flag=True)
@click.option("--efg", is_flag=True, help="Also give electric field gradients.")
@click.option("--work-function", is_flag=True)
@click.option("--grid", type=PATH, help="Write --grid-quantity to this .cube or .xsf file.")
@click.option("--grid-quantity", type=click.Choice(QUANTITIES), default="density")
@click.option("--grid-spacing-angstrom", type=POSITIVE, default=0.1)
def scf(**options: Any) -> None:
    """Find the ground state."""
    job = Job(options)
    if grid := job.output("grid"):
        grid_format(grid)
    if options["work_function"]:
        vacuum_plane(job.crystal)
    path, earlier = job.checkpoint()
    if isinstance(earlier, jlapw.Relaxation):
        raise ValueError(
            f"{path} holds a relaxation: continue it with `jlapw relax`, or choose another --save."
        )
    initial = earlier or (options["initial"] and state_of(jlapw.load(options["initial"])))
    state = job.ground_state(initial, path)
    results = state_results(state)
    if state.converged:
        with job.working("computing properties"):
            if options["forces"]:
                forces, stress = map(np.asarray, forces_and_stress(state))
                results |= {"forces_ev_per_angstrom": forces * FORCE, "stress_gpa": stress * PRESSURE}
            if options["core_levels"]:
                results |= core_level_results(state)
            if options["efg"]:
                results["field_gradients_1e21_v_per_m2"] = (
                    np.asarray(jlapw.field_gradients(state)) * FIELD_GRADIENT
                )
            if options["work_function"]:
                results["work_function_ev"] = jlapw.work_function(state) * Hartree
            if grid:
                spacing = options["grid_spacing_angstrom"] / Bohr
                jlapw.write_grid(
                    grid, state, options["grid_quantity"], spacing, overwrite=options["overwrite"]
                )
    _finish(results, options)


def _structure_format(path: Path) -> str:
    try:
        if get_ioformat(name := filetype(str(path), read=False)).can_write:
            return name
    except UnknownFileTypeError:
        pass
    raise ValueError(f"ASE cannot write {path}: end the name in .cif, .vasp, .xsf or .extxyz.")


@commands.command()
@shared_options
@save_option
@resume_option
@click.option("--output", type=PATH, help="Write the relaxed structure to this file, in a format of ASE.")
@click.option("--cell", is_flag=True, help="Relax the cell too.")
@click.option("--fix", type=int, multiple=True, help="Hold this atom, counted from 0. Repeatable.")
@click.option("--fmax-ev-per-angstrom", type=POSITIVE, default=0.01, show_default=True)
@click.option("--smax-gpa", type=POSITIVE, default=0.06, show_default=True)
@click.option("--max-steps", type=click.IntRange(1), default=100, show_default=True, help="Force calls.")
def relax(**options: Any) -> None:
    """Relax the positions, and with --cell the cell."""
    job = Job(options)
    output = job.output("output")
    output_format = _structure_format(output) if output else None
    path, earlier = job.checkpoint()
    if isinstance(earlier, jlapw.State):
        raise ValueError(f"{path} holds a state, not a relaxation: choose another --save.")
    if not all(isinstance(constraint, FixAtoms) for constraint in job.atoms.constraints):
        raise ValueError("The file fixes single directions of some atoms: fix all three, or none.")
    fixed = [*options["fix"], *(int(i) for constraint in job.atoms.constraints for i in constraint.index)]

    def progress(now: jlapw.Relaxation) -> None:
        if path:
            jlapw.save(path, now, overwrite=True)
        force = np.linalg.norm(now.forces, axis=1).max() * FORCE
        job.say(
            f"call {len(now.energies):3d}  free energy {now.energies[-1] * Hartree:.6f} eV  "
            f"force {force:.4f} eV/angstrom  stress {float(abs(now.stress).max()) * PRESSURE:.3f} GPa"
        )

    with job.working("compiling, then relaxing"):
        result = jlapw.relax(
            earlier or job.crystal,
            job.model,
            job.solver,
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
        with replacing(output, options["overwrite"]) as temporary:
            ase.io.write(temporary, atoms, output_format)
    _finish(results, options)


@commands.command()
@shared_options
@plot_option
@click.option("--path", help="Special points, such as GXWLGK. [default: the lattice's standard path]")
@click.option("--points", type=click.IntRange(2, 10_000), default=120, show_default=True)
def bands(**options: Any) -> None:
    """Compute the band structure."""
    job = Job(options)
    picture = _plot_path(job)
    band_path(job.crystal, options["path"], options["points"])  # a bad path is refused before the run
    state = job.ground_state().check()
    with job.working("solving along the path"):
        result = jlapw.band_structure(state, options["path"], options["points"])
    _draw(job, result, picture)
    summary = {"path": result.path.path, "gap_ev": float(jlapw.band_gap(state, result)) * Hartree}
    _finish(
        state_results(state) | summary,
        options,
        {"kpoints": result.path.kpts, "bands_ev": result.energies * Hartree},
    )


@commands.command()
@shared_options
@plot_option
@click.option(
    "--dos-kpts",
    type=click.IntRange(1),
    nargs=3,
    help="The mesh of the density of states. [default: twice the state's]",
)
@click.option("--width-ev", type=POSITIVE, default=0.15, show_default=True, help="Of the Gaussians.")
def dos(**options: Any) -> None:
    """Compute the total and the projected density of states."""
    job = Job(options)
    picture = _plot_path(job)
    state = job.ground_state().check()
    mesh = options["dos_kpts"] or [n if n == 1 else 2 * n for n in state.basis.settings.kpts]
    with job.working("solving on the mesh"):
        result = jlapw.density_of_states(state, mesh, options["width_ev"] / Hartree)
    _draw(job, result, picture)
    at_fermi = float(np.interp(result.fermi_energy, result.energies, result.total.sum(axis=0))) / Hartree
    tables = {
        "energies_ev": result.energies * Hartree,
        "dos_per_ev": result.total / Hartree,
        "projected_dos_per_ev": result.projected / Hartree,
    }
    _finish(state_results(state) | {"dos_at_fermi_per_ev": at_fermi}, options, tables)


@commands.command()
@shared_options
@plot_option
@click.option(
    "--volume-range",
    type=POSITIVE,
    nargs=2,
    default=(0.94, 1.06),
    show_default=True,
    help="As ratios of the file's volume.",
)
@click.option("--volumes", type=click.IntRange(4, 100), default=7, show_default=True)
def eos(**options: Any) -> None:
    """Fit an equation of state."""
    job = Job(options)
    picture = _plot_path(job)
    scales = np.linspace(
        min(options["volume_range"]), max(options["volume_range"]), options["volumes"]
    ).tolist()
    with job.working("compiling, then iterating at each volume"):
        curve = jlapw.equation_of_state(
            job.crystal, job.model, job.solver, scales=scales, progress=job.report_step, **job.keywords
        )
    _draw(job, curve, picture)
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
    _finish(results, options)


@commands.command()
@shared_options
def info(**options: Any) -> None:
    """Show what a run would choose, or what a stored state holds."""
    job = Job(options)
    settings, atoms = resolve_settings(job.crystal, **job.keywords), job.crystal.to_ase()
    plan = outline(job.crystal, settings)
    dimensions = plan.dimensions._replace(spins=job.model.spins)
    results = {
        "formula": job.crystal.formula,
        "volume_angstrom3": atoms.get_volume(),
        "model": repr(job.model),
        "memory_gb": dimensions.peak_bytes() / 1e9,
    }
    if refusal := shortage(dimensions, jax.devices()):
        results["refusal"] = refusal
    if not options["json"]:
        rough = describe(
            job.crystal, settings, dimensions, f"about {dimensions.waves}", len(plan.group.rotations)
        )
        click.echo(rough if refusal else jlapw.Basis.build(job.crystal, **job.keywords).describe())
    tables = {
        "cell_angstrom": atoms.cell.array,
        "positions_angstrom": atoms.positions,
        "basis": settings.keywords(),
    }
    show(results | (state_results(job.stored) if job.stored else {}), options["json"], tables)


def _fail(message: str, code: int, wants_json: bool) -> None:
    if wants_json:
        click.echo(json.dumps({"converged": False, "free_energy_ev": None, "error": message}))
    click.echo(f"Error: {message}", err=True)
    sys.exit(code)


def main() -> None:
    seen = {"json": "--json" in sys.argv}  # a TOML file can ask for it too
    try:
        commands(prog_name="jlapw", obj=seen)
    except jlapw.CalculationError as error:
        _fail(str(error), FAILED, seen["json"])
    except (ValueError, OSError) as error:
        _fail(str(error), BAD_INPUT, seen["json"])
