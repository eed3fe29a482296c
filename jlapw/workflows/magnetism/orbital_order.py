"""Looks for orbital order: runs from a few whole-number fillings of a partly filled level, and keeps the lowest."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from jlapw.basis.outline import usable_group
from jlapw.basis.symmetry import Group, atom_sources, cartesian
from jlapw.basis.variants import in_subgroup
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.open_levels import WARNING, Level, matrices_on_host, open_levels
from jlapw.cycle.state import State
from jlapw.density.shells import from_reported, shell_rotations, transformed
from jlapw.numerics.advice import warn
from jlapw.numerics.harmonics import angular_momentum
from jlapw.potential.term import ShellTerm
from jlapw.runtime.arguments import is_concrete, number
from jlapw.terms.catalogue import require, terms_of

Filling = dict[str, Inexact[np.ndarray, "atom spin m m"]]  # by key of the model's U
Splitting = list[tuple[Any, float, int]]
_SAME = 5e-3  # occupation matrices count as equal if no element differs by more
_SPLITTING = 0.02  # between filled and empty orbitals, in the operator that orders them
_GAIN = 1e-5  # hartree: a trial must end this far below the given state to replace it


def _axes(group: Group, cell: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "axis 3"]:
    """Those of the group's rotations, then x, y and z."""
    rotations = cartesian(group.point_group, cell) * np.linalg.det(group.point_group)[:, None, None]
    rotations = rotations[np.trace(rotations, axis1=1, axis2=2) < 2.5]
    axes = np.vstack([np.linalg.eigh(rotations + rotations.swapaxes(1, 2))[1][..., -1], np.eye(3)])
    return axes[~np.tril(abs(axes @ axes.T) > 1 - 1e-6, -1).any(axis=1)]


def _splittings(axes: Float[np.ndarray, "axis 3"], with_currents: bool) -> Iterator[Splitting]:
    """Operators that split a level, as the terms (n, c, p) of sum c (n . L)^p.

    They are crystal fields about one axis, or about two where one leaves a degeneracy, and for spinors an orbital
    moment.
    """
    for axis, sign, power in itertools.product(axes, (1, -1), (2, 1) if with_currents else (2,)):
        yield [(axis, sign, power)]
    for axis, other, sign in itertools.product(axes, axes, (1, -1)):
        if abs(axis @ other) < 1e-3:
            yield [(axis, sign, 2), (other, 0.3, 2)]


def _filled(state: State, matrices: Filling, levels: list[Level], terms: Splitting) -> Filling | None:
    """With the lowest orbitals of each level full and the others empty; None if that cuts a degeneracy."""
    filling = {key: each.copy() for key, each in matrices.items()}
    for level in levels:
        l = level.l
        momentum = angular_momentum(3)[:, l * l : (l + 1) ** 2, l * l : (l + 1) ** 2]
        operator: Any = sum(c * np.linalg.matrix_power(np.tensordot(n, momentum, 1), p) for n, c, p in terms)
        operator = np.kron(np.eye(2), operator) if state.basis.nspinor == 2 else operator.real
        old = level.orbitals
        values, vectors = np.linalg.eigh(old.conj().T @ operator @ old)
        if values[level.electrons] - values[level.electrons - 1] < _SPLITTING:
            return None
        new = old @ vectors[:, : level.electrons]
        change = new @ new.conj().T - old * level.occupations @ old.conj().T
        filling[level.key][level.atom, level.spin] += change
    return filling


def _reported(state: State, matrices: Inexact[np.ndarray, "atom spin m m"]) -> np.ndarray:
    return matrices[:, 0] if state.basis.nspinor == 2 else matrices


class _GroupAction:
    """What a group does to fillings. `origin` is that of its operations."""

    def __init__(self, state: State, group: Group, origin: Any = 0.0) -> None:
        cell, positions = jax.device_get((state.basis.reference.cell, state.basis.reference.positions))
        self.state = state
        terms = terms_of(state.model, ShellTerm)
        self.atoms = {term.key: term.atoms(state.crystal) for term in terms}
        self.sources = atom_sources(group, cell, positions @ np.linalg.inv(cell) - np.asarray(origin))
        self.spin = group.spin_rotations(cell)
        self.signs = group.time_signs
        rotations = cartesian(group.rotations, cell)
        self.orbital = {term.key: shell_rotations(term.l, rotations) for term in terms}

    def takes(self, one: Filling, other: Filling) -> Bool[np.ndarray, " op"]:
        """Which operations take one filling to the other."""
        result = np.ones(len(self.signs), bool)
        for key in one:
            start, goal = (from_reported(_reported(self.state, each[key])) for each in (one, other))
            mine = self.atoms[key]
            sources = (mine.cumsum() - 1)[self.sources[:, mine]]
            for op in np.flatnonzero(result):
                image = transformed(start[sources[op]], self.orbital[key][op], self.spin[op], self.signs[op])
                result[op] = np.allclose(image, goal, rtol=0, atol=_SAME)
        return result


def fillings(state: State, count: int) -> list[Filling]:
    """Up to `count` that the crystal's symmetry does not relate, the most symmetric first."""
    levels = open_levels(state)
    matrices = matrices_on_host(state)
    reference = state.basis.reference
    if not levels:
        return []
    group = usable_group(reference, state.basis.settings._replace(symmetry=True))
    action = _GroupAction(state, group)
    axes = _axes(group, np.asarray(reference.cell))
    distinct: list[Filling] = []
    for terms in _splittings(axes, state.basis.spinors in ("axial", "free")):
        if len(terms) > 1 and len(distinct) >= count:
            break
        filling = _filled(state, matrices, levels, terms)
        if filling is not None and not any(action.takes(filling, other).any() for other in distinct):
            distinct.append(filling)
    return sorted(distinct, key=lambda filling: -action.takes(filling, filling).sum())[:count]


def _run_from(state: State, filling: Filling, progress: Progress) -> State:
    """With the operations that keep the filling."""
    kept = _GroupAction(state, jax.device_get(state.basis.group), state.basis.origin).takes(filling, filling)
    model = state.model
    for term in terms_of(model, ShellTerm):
        matrices = filling[term.key]
        model = term.starting_from(model, _reported(state, matrices) if len(matrices) else None)
    basis = in_subgroup(state.basis, kept)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", WARNING)
        return run(state.crystal, model, basis, state.solver, state, progress=progress)


def order_orbitals(state: State, *, trials: int = 3, progress: Progress = False) -> State:
    """The lowest of `state` and the orbitally ordered states that a few further runs reach from it.

    With U, a cycle that starts symmetric fills a degenerate level evenly, as in FeO or CoO, and ends as a metal.
    Each trial starts with whole orbitals of that level full or empty, in the same way on every atom, and keeps only
    the symmetry of that filling.

    Args:
        state: converged, with U. It is returned as it is if it has no such level, or if no trial ends lower.
        trials: the most fillings to try. Each is a run, and compiles anew if its symmetry is new.
        progress: as in `run`.

    Returns:
        A converged state. Its model holds the filling as `Hubbard.occupations`, so other runs with that model find
        the same order, in its basis or in one with symmetry=False.

    Raises:
        ValueError: inside jit or grad, if the model has no U or no energy, or if `trials` is not from 1 to 100.
        CalculationError: if `state` has not converged, or if no trial does.
    """
    if not isinstance(state, State) or not is_concrete(state):
        raise ValueError("order_orbitals needs a State, outside jit and grad: run the cycle first.")
    if not terms_of(state.model, ShellTerm):
        raise ValueError("order_orbitals is for DFT+U: give the model a Hubbard term.")
    require(state.check().model, "energy")
    count = number("trials", trials, 1, 100, whole=True)
    results = [_run_from(state, filling, progress) for filling in fillings(state, count)]
    converged = [result for result in results if result.converged]
    if results and not converged:
        results[0].check()
    if len(converged) < len(results):
        warn(
            f"{len(results) - len(converged)} of {len(results)} trials of orbital order did not converge, and one may "
            "lie lower: raise max_iterations in the state's solver."
        )
    best = min(converged, key=lambda result: float(result.free_energy), default=state)
    return best if float(best.free_energy) < float(state.free_energy) - _GAIN else state
