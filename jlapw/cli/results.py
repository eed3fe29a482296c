"""Results as plain data in eV and angstrom, and their printing."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import click
import jax
import numpy as np
from ase.units import Bohr, GPa, Hartree

from jlapw.cli.options import BAD_INPUT, FAILED, Options
from jlapw.cycle.state import State
from jlapw.io.occupation_matrices import FIELD, split_complex
from jlapw.potential.term import Constraint, ShellTerm
from jlapw.properties.bands.band_structure import band_gap
from jlapw.properties.fields.moment_vector import moment_vector
from jlapw.system.crystal import given_nuclear_charges
from jlapw.system.status import Status
from jlapw.terms.catalogue import hole_in, supports, terms_of

Results = dict[str, Any]
FORCE = Hartree / Bohr  # to eV/angstrom
PRESSURE = Hartree / Bohr**3 / GPa
FIELD_GRADIENT = -9.7173624  # from an electron's potential energy, to V_ij in 1e21 V/m^2


def _energy_results(state: State) -> Results:
    if not supports(state.model, "energy"):
        return {"free_energy_ev": None}
    terms = jax.device_get(state.energies)  # each operation on a device array would compile
    in_ev = {name: float(term) * Hartree for name, term in terms._asdict().items()}
    return {"free_energy_ev": float(terms.total) * Hartree, "energy_terms_ev": in_ev}


def _magnetic_results(state: State) -> Results:
    results = {
        "moment_bohr_magneton": float(state.moment),
        "sphere_moments_bohr_magneton": np.asarray(state.moments),
    }
    if terms_of(state.model, Constraint):
        results["constraining_fields_ev_per_bohr_magneton"] = np.asarray(state.constraining_fields) * Hartree
    if state.basis.spinors == "none":
        return results
    return results | {
        "moment_vector_bohr_magneton": moment_vector(state),
        "spin_moments_bohr_magneton": np.asarray(state.spin_moments),
        "orbital_moments_bohr_magneton": np.asarray(state.orbital_moments),
    }


def state_results(state: State) -> Results:
    """A failed run has no energy."""
    results = {
        "formula": state.crystal.formula,
        "converged": not int(state.status),
        "iterations": int(state.iterations),
    }
    if int(state.status):
        return results | {"free_energy_ev": None, "error": Status(int(state.status)).explain()}
    results |= _energy_results(state) | {
        "fermi_energy_ev": float(state.fermi_energy) * Hartree,
        "gap_on_mesh_ev": float(band_gap(state)) * Hartree,
        "kpts": state.basis.settings.kpts,
    }
    if charge := float(state.crystal.charge):
        results["charge"] = charge
    if given_nuclear_charges(state.crystal) is not None:
        results["nuclear_charges"] = np.asarray(state.crystal.nuclear_charges)
    if (hole := hole_in(state.model)) is not None:
        results["core_hole"] = {"atom": hole.atom, "level": hole.level, "electrons": float(hole.electrons)}
    if state.crystal.labels != state.crystal.symbols:
        results["labels"] = state.crystal.labels
    if state.model.spin:
        results |= _magnetic_results(state)
    if terms_of(state.model, ShellTerm):
        results[FIELD] = {symbol: split_complex(n) for symbol, n in state.occupation_matrices.items()}
    return results


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        table = np.array2string(value + 0.0, precision=6, suppress_small=True, threshold=10_000)
        return "\n" * (value.ndim > 1) + table
    if isinstance(value, dict):
        return "".join(f"\n{name}: {_text(item)}".replace("\n", "\n  ") for name, item in value.items())
    return f"{value:.6f}" if isinstance(value, float) else str(value)


def show(results: Results, as_json: bool, tables: Results | None = None) -> None:
    """`tables` are too long to read, and appear only in JSON."""
    if as_json:
        click.echo(json.dumps(results | (tables or {}), default=lambda array: np.asarray(array).tolist()))
        return
    for name, value in results.items():
        if name != "error":
            click.echo(f"{name}: {_text(value)}")


def finish(
    results: Results, options: Options, tables: Results | None = None, unwritten: Sequence[str] = ()
) -> None:
    """`unwritten` says why files are missing. The results are printed all the same."""
    errors = [results["error"], *unwritten] if "error" in results else unwritten
    show(results | ({"error": " ".join(errors)} if errors else {}), options["json"], tables)
    if errors:
        click.echo(f"Error: {' '.join(errors)}", err=True)
        sys.exit(FAILED if "error" in results else BAD_INPUT)
