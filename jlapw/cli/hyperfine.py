"""The command `hyperfine`."""

import math
from collections.abc import Sequence

import numpy as np

import jlapw
from jlapw.cli.job import Job
from jlapw.cli.options import Options
from jlapw.cli.results import FIELD_GRADIENT, Results, state_results
from jlapw.cycle.state import State
from jlapw.properties.nuclei.hyperfine import moment_directions, require_full_core
from jlapw.properties.nuclei.nuclear_sites import require_quadrupoles
from jlapw.properties.nuclei.quadrupoles import NUCLEI, Nucleus, element_of, principal_gradient, splittings
from jlapw.system.crystal import Crystal
from jlapw.terms.catalogue import require


def chosen_nuclei(words: Sequence[str], crystal: Crystal) -> dict[str, tuple[str, Nucleus]]:
    """By element: the usual one, or that of --nucleus."""
    chosen = {element_of(name): (name, nucleus) for name, nucleus in reversed(NUCLEI.items())}
    known = [name for name in NUCLEI if element_of(name) in crystal.symbols]
    for word in words:
        given, has_moment, text = word.partition("=")
        name = next((name for name in known if name.lower() == given.strip().lower()), None)
        if name is None:
            cure = f"use one of {', '.join(known)}" if known else "leave it out"
            raise ValueError(
                f"--nucleus is {word!r}, which jlapw does not know in {crystal.formula}: {cure}."
            )
        try:
            moment = float(text) if has_moment else NUCLEI[name].moment
        except ValueError:
            moment = math.nan
        if not abs(moment) < 10:
            raise ValueError(f"--nucleus is {word!r}: give the quadrupole moment in barn, as in 57Fe=0.16.")
        chosen[element_of(name)] = name, NUCLEI[name]._replace(moment=moment)
    return chosen


def _quadrupole_results(state: State, nuclei: dict[str, tuple[str, Nucleus]]) -> Results:
    gradients = np.asarray(jlapw.field_gradients(state)) * FIELD_GRADIENT
    sites = {}
    for index, (symbol, tensor) in enumerate(zip(state.crystal.symbols, gradients)):
        largest, asymmetry, axis = principal_gradient(1e21 * tensor)
        site: Results = {"vzz_1e21_v_per_m2": largest / 1e21, "asymmetry": asymmetry, "axis": axis}
        if symbol in nuclei:
            name, nucleus = nuclei[symbol]
            site |= {"nucleus": name, "spin": float(nucleus.spin), "quadrupole_moment_barn": nucleus.moment}
            site |= splittings(nucleus, largest, asymmetry)
        sites[f"{index} {symbol}"] = site
    return {"quadrupole": sites}


def _field_results(state: State) -> Results:
    contact = np.asarray(jlapw.hyperfine_fields(state))
    directions = np.asarray(moment_directions(state))
    orbital = np.asarray(jlapw.hyperfine_fields(state, "orbital", vector=True))
    dipolar = np.asarray(jlapw.hyperfine_fields(state, "dipolar", vector=True))
    return {
        "hyperfine_fields_tesla": contact,
        "orbital_fields_tesla": np.sum(orbital * directions, axis=1),
        "dipolar_fields_tesla": np.sum(dipolar * directions, axis=1),
        "total_field_vectors_tesla": contact[:, None] * directions + orbital + dipolar,
    }


def hyperfine(options: Options) -> None:
    job = Job(options)
    nuclei = chosen_nuclei(options["nucleus"], job.crystal)
    if job.model.spin:
        require_full_core(job.model)
        require(job.model, "local potential", "hyperfine fields")
        require_quadrupoles(job.settings.lmax_potential, "The dipolar field")
    state = job.ground_state().check()
    with job.working("averaging near the nuclei"):
        densities = np.asarray(jlapw.contact_densities(state))
        results: Results = {"symbols": job.crystal.symbols, "contact_densities_per_bohr3": densities}
        if job.model.spin:
            results |= _field_results(state)
        if state.basis.lmax_potential >= 2:
            results |= _quadrupole_results(state, nuclei)
    job.finish(state_results(state) | results)
