"""Checkpoints of format 1, which hold only a hash of their input. Nothing that enters that hash may ever change."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from jlapw.basis.choices import PRECISIONS
from jlapw.basis.radii import hardness, has_bonded_hydrogen
from jlapw.basis.settings import Settings
from jlapw.io.storage.code import with_probes
from jlapw.io.storage.inputs import crystal_record, model_record
from jlapw.workflows.jobs.problem import Problem, as_json

STATE_ENDINGS = re.compile(r"\.state\.h5|\.atom\d+\.h5")  # of eos and of xas
_KEYWORDS = (
    "precision augmentation symmetry kpts kshift qpts rkmax lmax_apw lmax_lapw lmax_potential gmax_potential bands "
    "p_half rmt valence local_orbitals energy_shifts"
)


def _with_keywords(item: Any, names: set[str]) -> Any:
    """The only dicts among the options are keywords of `Basis.build`."""
    return {name: value for name, value in item.items() if name in names} if isinstance(item, dict) else item


def _hashes(problem: Problem) -> Iterator[str]:
    physics = model_record(problem.model)
    physics["terms"] = with_probes(physics["terms"], problem.model, problem.basis)
    tolerances = problem.solver.energy_tolerance, problem.solver.density_tolerance
    settings = problem.basis.settings
    spellings = [set(_KEYWORDS.split())]
    if settings.lmax_lapw == settings.lmax_apw:  # as it always was, before it had a name
        spellings.append(spellings[0] - {"lmax_lapw"})
    for names in spellings:
        for options in problem.format_1_options:
            rest = [_with_keywords(item, names) for item in (settings.keywords(), *options)]
            text = as_json([crystal_record(problem.crystal), physics, tolerances, *rest])
            yield hashlib.sha256(text.encode()).hexdigest()


def migrated(stored: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """As format 2. Its input is None unless it is of this problem."""
    parts = stored["energy_and_moment_by_scale" if "energy_and_moment_by_scale" in stored else "done"]
    return {
        "input": problem.record if stored["problem"] in _hashes(problem) else None,
        "done": {name: value for name, value in parts.items() if not name.startswith("begun")},
        "began_in_format": 1,
    }


def fault(problem: Problem) -> str:
    """What the releases that wrote this format could get wrong in the job, or do otherwise."""
    # They took no centre of inversion below zero.
    if not problem.format_1_fault and np.min(problem.basis.origin) < -1e-3:
        return "place its grid otherwise, which moves energies by a few microhartree"
    return problem.format_1_fault


def first_defaults(settings: Settings, given: dict[str, Any]) -> dict[str, Any]:
    """`given`, with the cutoffs that the first release chose where today's rules choose `settings`."""
    rules = PRECISIONS[settings.precision]
    radii = {element.symbol: element.radius for element in settings.elements}
    chosen: dict[str, Any] = {"lmax_potential": rules.lmax_potential, "rkmax": settings.rkmax}
    if given.get("rkmax") is None:
        is_relieved = has_bonded_hydrogen(radii.items()) and max(map(atomic_numbers.__getitem__, radii)) > 10
        k_max = 0.0
        for symbol, radius in radii.items():
            share = np.clip(0.8 + (atomic_numbers[symbol] - 7) / 15, 0.8, 1) if is_relieved else 1
            wanted = share * rules.rkmax * hardness(symbol) + (settings.augmentation == "lapw")
            k_max = max(k_max, float(wanted) / radius)
        chosen["rkmax"] = min(settings.rkmax, round(min(radii.values()) * k_max, 2))
    largest = chosen["rkmax"] / min(radii.values()) * max(radii.values())
    chosen["lmax_apw"] = max(rules.lmax_apw, min(round(largest), 12))
    chosen["lmax_lapw"] = given.get("lmax_apw") or chosen["lmax_apw"]
    chosen["rmt"] = settings.keywords()["rmt"]  # which a given rkmax would change
    return given | {name: value for name, value in chosen.items() if given.get(name) is None}
