"""The order of the radial functions u(r) in a sphere, and of the *rows* u(r) Y_lm of its matrices.

Each l has the same *slots* for radial functions: 0 carries a plane wave's value at the surface, 1 its slope, and the
rest are local orbitals. Rows run over slot 0 for every lm, slot 1 for the l that match the slope, then the local
orbitals.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jlapw.basis.choices import PENALTY, Element
from jlapw.basis.confined_modes import mode_counts
from jlapw.basis.plane_waves import bucket
from jlapw.basis.settings import Settings
from jlapw.numerics.types import Table

SURFACE_DEGREES = np.arange(4)  # the l whose radial functions can differ much from a free electron's
_MOST_USED = 0.85  # of the matched rows: with more, picking them out costs what it saves


class Layout(NamedTuple):
    lmax: int
    local_counts: tuple[int, ...]  # for l = 0, 1, 2, 3: the most that any element has
    mode_counts: tuple[int, ...]  # for each l: the preconditioner's confined modes
    slope_degrees: tuple[int, ...]  # the l at which some element matches the slope too
    lmax_valence: int = 2  # of the atomic tails in a first guess
    penalty: float = PENALTY  # see `Settings`

    @property
    def slots(self) -> int:
        return 2 + max(self.local_counts)

    @property
    def matched_rows(self) -> int:
        """How many rows are matched to the plane waves. Those of the local orbitals follow."""
        return (self.lmax + 1) ** 2 + sum(2 * l + 1 for l in self.slope_degrees)

    @property
    def functions(self) -> Int[np.ndarray, "2 function"]:
        """(l, slot) of each radial function."""
        return _tables(self)[0]

    @property
    def rows(self) -> Int[np.ndarray, "2 row"]:
        """(function, lm) of each row."""
        return _tables(self)[1]

    @property
    def nearly_dependent(self) -> bool:
        """Whether R K_max exceeds 11.7, the first zero of j_7. S then has eigenvalues below 1e-7."""
        return len(self.mode_counts) > 7

    @property
    def outweighs_rounding(self) -> bool:
        """Whether S, or else the penalty, exceeds the rounding of single precision for every vector."""
        return not self.nearly_dependent or self.penalty > PENALTY

    @property
    def preconditioner_degrees(self) -> Int[np.ndarray, " function"]:
        """The l of the preconditioner's radial functions: the confined modes, then one on the surface for each l."""
        return np.append(np.repeat(np.arange(len(self.mode_counts)), self.mode_counts), SURFACE_DEGREES)

    @property
    def low_rows(self) -> Int[np.ndarray, " low"]:
        """Those with l <= 3, on which spin-orbit coupling and Hubbard's U act."""
        return np.flatnonzero(self.rows[1] < 16)


def layout_of(settings: Settings) -> Layout:
    """It has the most that any element needs."""
    elements = settings.elements
    local_counts = tuple(max(e.local_orbitals(l) for e in elements) for l in range(4))
    modes = mode_counts(max(e.radius for e in elements) * settings.k_max, settings.lmax_apw)
    lmax_valence = max(1, *(shell.l for e in elements for shell in e.valence))
    slopes = tuple(range(min(e.lmax_apw_lo for e in elements) + 1, settings.lmax_lapw + 1))
    return Layout(settings.lmax_apw, local_counts, modes, slopes, lmax_valence, settings.penalty)


@cache
def _tables(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    functions = [(l, slot) for slot in (0, 1) for l in range(layout.lmax + 1)]
    functions += [(l, 2 + i) for l, count in enumerate(layout.local_counts) for i in range(count)]
    used = [(i, l) for i, (l, slot) in enumerate(functions) if slot != 1 or l in layout.slope_degrees]
    rows = [(index, l * l + m) for index, l in used for m in range(2 * l + 1)]
    return np.array(functions).T, np.array(rows).T


class UsedRows(NamedTuple):
    """The matched rows that are not zero, since their l is within their own atom's cutoff."""

    rows: Int[Table, " used"]  # among those of all atoms; the padding repeats one that is zero
    places: Int[Table, " atom*matched"]  # of each row in that list

    def padded(self, length: int) -> "UsedRows":
        return self._replace(rows=np.pad(self.rows, (0, max(0, length - len(self.rows))), "edge"))


def used_rows(layout: Layout, lmax: Sequence[int]) -> UsedRows | None:
    """`lmax` is each atom's."""
    l = layout.functions[0, layout.rows[0, : layout.matched_rows]]
    is_used = (l <= np.array(lmax)[:, None]).ravel()
    count = int(is_used.sum())
    length = bucket(count + 1, 8)
    if length > _MOST_USED * len(is_used):
        return None
    rows = np.pad(np.flatnonzero(is_used), (0, length - count), constant_values=is_used.argmin())
    return UsedRows(rows.astype(np.int32), np.where(is_used, is_used.cumsum() - 1, count).astype(np.int32))


def local_orbital_rows(layout: Layout, atoms: Sequence[Element]) -> Int[np.ndarray, " local"]:
    """For each local orbital of the basis, its place among the local rows of all atoms."""
    l, slot = layout.functions[:, layout.rows[0, layout.matched_rows :]]
    counts = np.array([[atom.local_orbitals(k) for k in range(4)] for atom in atoms])
    return np.flatnonzero(slot - 2 < counts[:, l])


def preconditioner_rows(layout: Layout, atoms: Sequence[Element], k_max: float) -> Int[np.ndarray, "4 row"]:
    """(atom, function, lm, sign) of the rows that each atom needs in `hamiltonian/preconditioner.py`.

    A small sphere holds few modes, and only an f shell makes l = 3 differ from a free electron's. The sign is -1 for
    a mode, 1 for a surface row and 0 on the padding, which lets similar crystals share a program.
    """
    modes = [(l, n) for l, count in enumerate(layout.mode_counts) for n in range(count)]
    rows = {}
    for element in set(atoms):
        counts = mode_counts(element.radius * k_max, layout.lmax)
        lmax = max(2, *(shell.l for shell in element.valence))
        kept = [(f, l, -1) for f, (l, n) in enumerate(modes) if l < len(counts) and n < counts[l]]
        kept += [(len(modes) + l, l, 1) for l in range(lmax + 1)]
        rows[element] = [(f, lm, sign) for f, l, sign in kept for lm in range(l**2, (l + 1) ** 2)]
    table = np.array([(atom, *row) for atom, element in enumerate(atoms) for row in rows[element]], np.int32)
    return np.pad(table, ((0, -len(table) % 8), (0, 0))).T
