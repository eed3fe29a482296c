"""The empty space between planes of nuclei. File readers use this too, so it imports no JAX.

A family of lattice planes is named by its Miller indices h: its normal is the reciprocal vector h B, and a point with
the fractional coordinates x has the height h . x. A vacuum may lie between the planes of any family, so no result
depends on which vectors span the lattice. `xp` is NumPy, or jax.numpy in traced code.
"""

import itertools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from ase.geometry import minkowski_reduce
from jaxtyping import Bool, Float, Int

OPEN_GAP = 9.0  # bohr: across less, periodic images bond
WIDE_GAP = 11.0  # bohr: across more, bands are flat, and the cell holds a slab or a molecule
EQUAL_GAPS = 0.5  # bohr: vacua that differ by less count as equal, so that a small move does not turn a field

# The families that may hold a vacuum, as Miller indices in the cell of the shortest vectors.
_FAMILIES = np.array(
    [h for h in itertools.product(range(-2, 3), repeat=3) if h > (0, 0, 0) and math.gcd(*h) == 1]
)


class Structure(Protocol):
    """A `Crystal`, or ASE's atoms."""

    @property
    def cell(self) -> Any: ...

    @property
    def positions(self) -> Any: ...


def _inverse(matrix: Float[Any, "3 3"], xp: Any) -> Float[Any, "3 3"]:
    cofactors = xp.cross(xp.roll(matrix, -1, axis=0), xp.roll(matrix, -2, axis=0))
    return cofactors.T / (cofactors[0] @ matrix[0])


def gaps_between(
    structure: Structure, families: Float[Any, "family 3"], xp: Any = np
) -> tuple[Float[Any, " family"], Float[Any, " family"]]:
    """For each family, the widest space between planes of nuclei: its width, and the height of its middle."""
    normals = _inverse(xp.asarray(structure.cell), xp) @ families.T
    planes = xp.sort(xp.asarray(structure.positions) @ normals % 1, axis=0)
    gaps = xp.diff(planes, axis=0, append=planes[:1] + 1)
    widest = gaps.argmax(axis=0), np.arange(len(families))
    return gaps[widest] / xp.linalg.norm(normals, axis=0), (planes + gaps / 2)[widest]


def widest_gaps(structure: Structure, xp: Any = np) -> tuple[Float[Any, "3"], Float[Any, "3"]]:
    """The same for the three faces of the cell."""
    return gaps_between(structure, np.eye(3), xp)


def _equal_to_widest(widths: Float[Any, " family"]) -> Bool[Any, " family"]:
    widest = widths.max()
    return (widths > widest - EQUAL_GAPS) & ((widths >= OPEN_GAP) | (widest < OPEN_GAP))


class Vacua(NamedTuple):
    """The three widest gaps with independent normals. A slab has one that is open, a wire two, a molecule three."""

    families: Float[Any, "3 3"]  # whole numbers, of which the last that is not zero is positive
    widths: Float[Any, "3"]  # the widest first, but see EQUAL_GAPS


def vacua(structure: Structure, reduction: Any = None, xp: Any = np) -> Vacua:
    """Among equal gaps the cell's own faces come first, the third before the others.

    `reduction` takes the cell to its shortest vectors. Traced code has to give it.
    """
    if reduction is None:
        reduction = minkowski_reduce(np.asarray(structure.cell))[1]
    families = xp.round(_FAMILIES @ _inverse(xp.asarray(reduction, dtype=float), xp).T)
    last_signs = xp.sign(xp.sign(families) @ np.array([1.0, 2, 4]))  # of the last index that is not zero
    families = xp.concatenate([families * last_signs[:, None], np.eye(3)])
    widths = gaps_between(structure, families, xp)[0]
    rank = np.arange(1, len(families) + 1)

    first = (_equal_to_widest(widths) * rank).argmax()
    across = xp.cross(families[first], families)
    second = (across.any(axis=1) * (widths + 1e-8 * rank)).argmax()
    third = ((families @ across[second] != 0) * (widths + 1e-8 * rank)).argmax()
    chosen = xp.stack([first, second, third])
    return Vacua(families[chosen], widths[chosen])


class Frame(NamedTuple):
    """A cell of the same lattice, in which each vector either lies in the slab or wire, or crosses a vacuum."""

    vectors: Int[np.ndarray, "3 3"]  # in units of the given cell; the identity if that is such a cell
    periodic: Bool[np.ndarray, "3"]

    def upright(self, cell: Any) -> Float[np.ndarray, "3 3"]:
        """With the vectors that cross a vacuum made perpendicular to the others: only the images move."""
        turned = self.vectors @ np.asarray(cell)
        along = turned[self.periodic]
        if 0 < len(along) < 3:
            turned[~self.periodic] -= turned[~self.periodic] @ np.linalg.pinv(along) @ along
        return turned


def periodic_frame(structure: Structure) -> Frame:
    """Euclid's algorithm on the number of vacua that each vector crosses, until one vector alone crosses each."""
    families, widths = vacua(structure)
    vectors = np.eye(3, dtype=int)
    periodic = np.ones(3, bool)
    for family in families[widths > WIDE_GAP].astype(int):
        while True:
            crossings = vectors @ family * periodic
            pivot = min(np.flatnonzero(crossings)[::-1], key=lambda axis: abs(crossings[axis]))
            if np.count_nonzero(crossings) == 1:
                break
            steps = np.round(crossings / crossings[pivot]).astype(int) * (np.arange(3) != pivot)
            vectors -= np.outer(steps, vectors[pivot])
        periodic[pivot] = False
    return Frame(vectors, periodic)
