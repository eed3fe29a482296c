"""Restore the symmetry that a file lost to rounding."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from jaxtyping import Float, Int

from .labels import labelled_kinds
from .lattices import Matrix, Vectors, call_spglib, wrapped
from .rounding import Rounding

_NEGLIGIBLE = 1e-6  # angstrom; the solver finds the symmetry in spite of this
_FURTHEST_SEARCH = 0.1  # angstrom
_NOISE = 2e-5  # angstrom; single precision and relaxations leave this much in numbers with many digits
_SMALL_DISPLACEMENT = 0.025  # angstrom


class _Sites(NamedTuple):
    """One atom for each set that pure translations relate, in fractions of the file's cell."""

    positions: Float[np.ndarray, "site 3"]
    errors: Float[np.ndarray, "site 3"]
    numbers: Int[np.ndarray, " site"]
    supercell: Matrix  # the file's cell in primitive vectors
    of_atom: Int[np.ndarray, " atom"]
    shifts: Vectors  # these make the translations exact


def symmetrise(atoms: Atoms, rounding: Rounding | None, tolerance: float | None) -> list[str]:
    """Changes `atoms` and says how. Without a `tolerance`, undoes only what `rounding` can explain.

    Rounding hides the symmetry of the elements alone. A tolerance moves atoms further, so it respects their labels.
    """
    if tolerance is not None:
        reach = tolerance
        rounding = None
    elif rounding is not None:
        rounding = _with_noise(rounding, atoms)
        reach = min(_reach(rounding, atoms.cell.array), _FURTHEST_SEARCH)
    else:
        return []
    while reach > _NEGLIGIBLE:
        sites = _sites(atoms, reach, rounding)
        fit = sites and _fit(sites, atoms.cell.array, reach, rounding)
        if fit:
            return _move(atoms, *fit, rounding)
        reach /= 2
    return []


def _with_noise(rounding: Rounding, atoms: Atoms) -> Rounding:
    """A small displacement often lies within the noise of a symmetric direction, and must not be turned to it."""
    cell = atoms.cell.array
    structure = cell, atoms.get_scaled_positions(), atoms.numbers
    near = call_spglib("get_symmetry", structure, symprec=10 * _NOISE)
    far = call_spglib("get_symmetry", structure, symprec=_SMALL_DISPLACEMENT)
    noise = _NOISE if near and far and len(near["rotations"]) == len(far["rotations"]) else _NEGLIGIBLE / 2
    steps = noise / 2 * np.eye(9).reshape(9, 3, 3) @ cell.T
    metric = np.concatenate([rounding.metric.reshape(-1, 3, 3), steps + steps.mT])
    positions = np.maximum(rounding.positions, noise * np.linalg.norm(np.linalg.inv(cell), axis=0))
    return Rounding(metric, positions)


def _reach(rounding: Rounding, cell: Matrix) -> float:
    """A tolerance for spglib that misses nothing: the misfit of an operation adds the errors of four atoms."""
    lengths = np.linalg.norm(cell, axis=1)
    of_cell = (np.abs(rounding.metric).sum(axis=0) / lengths).max()
    return 4 * max(of_cell, np.linalg.norm(rounding.positions @ np.abs(cell), axis=1).max())


def _sites(atoms: Atoms, reach: float, rounding: Rounding | None) -> _Sites | None:
    """None if rounding cannot explain the translations that are found within `reach`."""
    cell = atoms.cell.array
    fractions = atoms.get_scaled_positions(wrap=False)
    numbers = atoms.numbers if rounding else labelled_kinds(atoms)
    found = call_spglib("get_symmetry_dataset", (cell, fractions, numbers), symprec=reach)
    if found is None:
        return None
    supercell = np.rint(cell @ np.linalg.inv(found.primitive_lattice))
    _, first, of_atom = np.unique(found.mapping_to_primitive, return_index=True, return_inverse=True)
    offsets = wrapped((fractions - fractions[first][of_atom]) @ supercell) @ np.linalg.inv(supercell)
    errors = rounding.positions if rounding else 0
    low = np.array([(offsets - errors)[of_atom == site].max(axis=0) for site in range(len(first))])
    high = np.array([(offsets + errors)[of_atom == site].min(axis=0) for site in range(len(first))])
    if rounding and (low > high).any():
        return None
    middle = (low + high) / 2
    shifts = middle[of_atom] - offsets
    return _Sites(fractions[first] + middle, high - middle, numbers[first], supercell, of_atom, shifts)


def _fit(
    sites: _Sites, cell: Matrix, reach: float, rounding: Rounding | None
) -> tuple[Matrix, Vectors] | None:
    """The metric and the atoms' shifts, averaged over the operations. None if those form no group.

    The mean of M G M^T over the rotations M of a group is a metric G that each of them keeps.
    """
    inverse = np.linalg.inv(sites.supercell)
    metric = cell @ cell.T
    fractions = sites.positions @ sites.supercell
    found = call_spglib("get_symmetry", (inverse @ cell, fractions, sites.numbers), symprec=reach)
    if found is None:
        return None
    kept = []
    metrics = []
    shifts = []
    for rotation, translation in zip(found["rotations"], found["translations"]):
        offsets = wrapped((fractions @ rotation.T + translation)[:, None] - fractions) @ inverse
        distances = np.linalg.norm(offsets @ cell, axis=2)
        source = np.where(sites.numbers[:, None] == sites.numbers, distances, np.inf).argmin(axis=0)
        if len(set(source)) < len(source):
            return None
        misfit = offsets[source, np.arange(len(source))]
        matrix = sites.supercell @ rotation.T @ inverse
        if rounding:
            slack = sites.errors[source] @ np.abs(matrix) + sites.errors
            # The translation is free, so the misfits need only have a value in common.
            if ((misfit - slack).max(axis=0) > (misfit + slack).min(axis=0)).any():
                continue
            metric_slack = np.abs(matrix @ rounding.metric @ matrix.T - rounding.metric).sum(axis=0)
            if (np.abs(matrix @ metric @ matrix.T - metric) > metric_slack + 1e-9).any():
                continue
        kept.append(rotation)
        metrics.append(matrix @ metric @ matrix.T)
        shifts.append(misfit - misfit.mean(axis=0))
    members = {rotation.tobytes() for rotation in kept}
    if len(members) < len(kept) or {(a @ b).tobytes() for a in kept for b in kept} != members:
        return None
    return np.mean(metrics, axis=0), sites.shifts + np.mean(shifts, axis=0)[sites.of_atom]


def _move(atoms: Atoms, metric: Matrix, shifts: Vectors, rounding: Rounding | None) -> list[str]:
    # The best-known coordinates fix the origin.
    anchors = rounding.positions <= 1.01 * rounding.positions.min(axis=0) if rounding else True
    shifts = shifts - shifts.mean(axis=0, where=anchors)
    cell = _oriented_like(atoms.cell.array, metric)
    moves = np.linalg.norm(shifts @ cell, axis=1)
    stretch = np.linalg.norm(cell - atoms.cell.array, axis=1).max()
    changes = []
    if stretch > _NEGLIGIBLE:
        changes.append(f"the lattice vectors by up to {stretch:.1e} angstrom")
    if moves.max() > _NEGLIGIBLE:
        changes.append(
            f"{(moves > _NEGLIGIBLE).sum()} of {len(atoms)} atoms by up to {moves.max():.1e} angstrom "
            f"(atom {moves.argmax() + 1}, {atoms.symbols[moves.argmax()]})"
        )
    if not changes:
        return []
    atoms.positions = (atoms.get_scaled_positions(wrap=False) + shifts) @ cell
    atoms.cell = cell
    structure = cell, atoms.get_scaled_positions(), labelled_kinds(atoms)
    group = call_spglib("get_spacegroup", structure, symprec=1e-6)
    return [f"symmetrised to {group}, which moved {' and '.join(changes)}; a tolerance of 0 turns this off"]


def _oriented_like(cell: Matrix, metric: Matrix) -> Matrix:
    """Vectors with this metric. If a lies along x and b in the xy plane, they stay; else nothing rotates."""
    if np.abs(np.triu(cell, 1)).max() < 1e-12:
        return np.linalg.cholesky(metric) * np.sign(cell.diagonal())
    inverse = np.linalg.inv(cell)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    return cell @ (axes * np.sqrt(squares)) @ axes.T
