"""Finds partly filled levels of a U shell, which would lower the energy by ordering.

U costs about (U - J) n (1 - n) / 2 for each orbital, but a symmetric start fills degenerate orbitals equally and
no step of the cycle tells them apart. Ordering pays if the level's bands are narrower than U - J: Mott's criterion.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from jlapw.cycle.state import State, last_solution
from jlapw.density.shells import reported
from jlapw.numerics.advice import warn
from jlapw.potential.term import ShellTerm
from jlapw.terms.catalogue import terms_of

WARNING = "Orbital degeneracy"  # how the warning begins
_EMPTY = 0.08  # an orbital with fewer electrons or holes is empty or full
_SPLIT = 0.1  # orbitals whose occupations differ by more belong to different levels
_WINDOW = 1 / 3  # of U - J on each side of the Fermi level: it must hold the level's bands


class Level(NamedTuple):
    key: str  # of the model's U
    l: int
    atom: int  # among the atoms of that key
    spin: int
    orbitals: Inexact[np.ndarray, "m orbital"]  # eigenvectors of the occupation matrix
    occupations: Float[np.ndarray, " orbital"]

    @property
    def electrons(self) -> int:
        return round(self.occupations.sum())


def matrices_on_host(state: State) -> dict[str, Inexact[np.ndarray, "atom spin m m"]]:
    """`State.occupation_matrices`, where spinors count as one spin."""
    found = {}
    for term in terms_of(state.model, ShellTerm):
        matrices = reported(np.asarray(state.density.terms[term.name].packed)[term.atoms(state.crystal)])
        found[term.key] = matrices if matrices.ndim == 4 else matrices[:, None]
    return found


def _partly_filled(values: Float[np.ndarray, " m"]) -> Int[np.ndarray, " orbital"] | None:
    """Of rising occupations n, the level with the largest sum n (1 - n) that rounds to neither empty nor full."""
    fractional = np.flatnonzero(abs(values - 0.5) < 0.5 - _EMPTY)
    levels = np.split(fractional, np.flatnonzero(np.diff(values[fractional]) > _SPLIT) + 1)
    levels.sort(key=lambda level: -values[level] @ (1 - values[level]))
    # Last, a level that a distortion has begun to split.
    levels.append(np.flatnonzero(abs(values - 0.5) < 0.5 - 2 * _EMPTY))
    return next((level for level in levels if 0 < round(values[level].sum()) < len(level)), None)


def open_levels(state: State) -> list[Level]:
    """Those of a converged state, at most one for each atom and spin."""
    solution = last_solution(state)
    weights = np.asarray(state.kweights)
    width = float(state.model.smearing.width)
    energies = np.diagonal(np.asarray(solution.bands.hamiltonian).real, axis1=2, axis2=3)
    bands = energies - float(solution.fermi_energy)
    # A gap shows that fractional occupations come from covalency, not from a partly filled band.
    metallic = ((bands.min(axis=1) < 2 * width) & (bands.max(axis=1) > -2 * width)).any(axis=1)
    found = []
    for term, matrices in zip(terms_of(state.model, ShellTerm), matrices_on_host(state).values()):
        window = _WINDOW * float(term.splitting)
        for spin in np.flatnonzero(metallic).tolist():
            levels = []
            for atom, (values, vectors) in enumerate(zip(*np.linalg.eigh(matrices[:, spin]))):
                if (chosen := _partly_filled(values)) is not None:
                    levels.append(Level(term.key, term.l, atom, spin, vectors[:, chosen], values[chosen]))
            if state.basis.spinors == "unpolarised":  # Kramers pairs fill together
                levels = [level for level in levels if level.electrons % 2 == 0]
            states = weights @ (abs(bands[spin]) < window).sum(axis=1)
            if states > 0.9 * sum(min(len(level.occupations), 3) for level in levels):
                found += levels
    return found


def warn_of_open_levels(state: State) -> None:
    if terms_of(state.model, ShellTerm) and not np.ndim(state.status) and (levels := open_levels(state)):
        key, l, *_, occupations = levels[0]
        warn(
            f"{WARNING}: {len(occupations)} {'spdf'[l]} orbitals of {key} are each about "
            f"{occupations.mean():.0%} full, so this metal may lie above a state with orbital order. Find that with "
            "jlapw.order_orbitals(state), or with --order-orbitals on the command line."
        )
