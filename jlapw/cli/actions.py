"""The commands `scf` and `info`. What only some need is imported where it is used."""

from importlib import import_module

import click
import jax
import numpy as np
from ase.units import Bohr, Hartree

import jlapw
from jlapw.basis.memory import shortage, whole_run_bytes
from jlapw.basis.outline import describe
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import FIELD_GRADIENT, FORCE, PRESSURE, Results, show, state_results
from jlapw.cycle.state import State
from jlapw.numerics.advice import warn
from jlapw.potential.term import ElectrostaticTerm
from jlapw.properties.fields.slab import require_open_direction, vacuum_plane
from jlapw.properties.nuclei.nuclear_sites import require_quadrupoles
from jlapw.terms.catalogue import require, terms_of


def _force_results(state: State, constant_cutoff: bool) -> Results:
    from jlapw.derivatives.differentiable import forces_and_stress, torque

    forces, stress = map(np.asarray, forces_and_stress(state))
    if constant_cutoff:
        stress = np.asarray(jlapw.stress(state, constant_cutoff=True))
    results = {"forces_ev_per_angstrom": forces * FORCE, "stress_gpa": stress * PRESSURE}
    if state.basis.spinors == "axial":
        results["torque_ev_per_radian"] = np.asarray(torque(state)) * Hartree
    return results


def _core_level_results(state: State) -> Results:
    fermi = float(state.fermi_energy)
    levels = {}
    for index, (symbol, atom) in enumerate(zip(state.crystal.symbols, jlapw.core_levels(state))):
        levels[f"{index} {symbol}"] = {name: (level - fermi) * Hartree for name, level in atom.items()}
    return {"core_levels_from_fermi_ev": levels}


def _work_function_results(state: State) -> Results:
    results: Results = {"work_function_ev": jlapw.work_function(state) * Hartree}
    try:
        lower, upper = jlapw.work_functions(state)
    except ValueError:
        warn("The faces of this slab differ, and the work function is their mean: add --dipole-correction.")
        return results
    return results | {"work_functions_ev": {"lower_face": lower * Hartree, "upper_face": upper * Hartree}}


def scf(options: Options) -> None:
    job = Job(options)
    spacing = options["grid_spacing_angstrom"] / Bohr
    if grid := job.output("grid"):
        volumetric = import_module("jlapw.io.volumetric")
        volumetric.grid_format(grid)
        volumetric.grid_shape(job.crystal, spacing)
    if options["efg"]:
        require_quadrupoles(job.settings.lmax_potential)
    if terms_of(job.model, ElectrostaticTerm):
        require_open_direction(job.crystal)  # for the dipole
    if options["work_function"]:
        vacuum_plane(job.crystal)
    if options["forces"]:
        require(job.model, "energy")
    elif options["constant_cutoff"]:
        raise ValueError("--constant-cutoff is for the stress: add --forces.")
    if options["core_levels"]:
        require(job.model, "local potential", "core levels")
    if grid and options["grid_quantity"] == "potential":
        require(job.model, "local potential", "the total potential at points")
    state = job.ground_state()
    results = state_results(state)
    if results["converged"]:
        with job.working("computing properties"):
            if options["forces"]:
                results |= _force_results(state, options["constant_cutoff"])
            if options["core_levels"]:
                results |= _core_level_results(state)
            if options["efg"]:
                gradients = np.asarray(jlapw.field_gradients(state))
                results["field_gradients_1e21_v_per_m2"] = gradients * FIELD_GRADIENT
            if options["work_function"]:
                results |= _work_function_results(state)
            if options["work_function"] or terms_of(job.model, ElectrostaticTerm):
                results["dipole_e_angstrom"] = np.asarray(jlapw.dipole_moment(state)) * Bohr
            if grid:
                quantity = options["grid_quantity"]
                with job.outputs.writing_if_possible(grid):
                    jlapw.write_grid(grid, state, quantity, spacing, overwrite=job.outputs.overwrite)
    job.finish(results)


def info(options: Options) -> None:
    job = Job(options)
    settings = job.settings
    dimensions = job.dimensions
    atoms = job.crystal.to_ase()
    results = {
        "formula": job.crystal.formula,
        "volume_angstrom3": atoms.get_volume(),
        "model": repr(job.model),
        "charge": float(job.crystal.charge),
        "spinors": settings.spinors,
        "memory_gb": whole_run_bytes(dimensions, jax.devices()[0]) / 1e9,
    }
    if settings.qpts:
        filled = settings.valence_electrons(job.crystal) / 2
        results["pair_solves_per_update"] = dimensions.pair_solves(filled)
    if refusal := shortage(dimensions, jax.devices()):
        results["refusal"] = refusal
    if not options["json"]:
        operations = len(job.plan.group.rotations)
        rough = describe(job.crystal, settings, dimensions, f"about {dimensions.waves}", operations)
        click.echo(rough if refusal else job.basis().describe())
    tables = {
        "cell_angstrom": atoms.cell.array,
        "positions_angstrom": atoms.positions,
        "starting_moments_bohr_magneton": job.crystal.moments,
        "labels": job.crystal.labels,
        "masses_amu": job.crystal.masses,
        "fixed": job.crystal.fixed,
        "fixed_axes": job.crystal.fixed_axes,
        "basis": settings.keywords(),
    }
    show(results | (state_results(job.stored) if job.stored else {}), options["json"], tables)
