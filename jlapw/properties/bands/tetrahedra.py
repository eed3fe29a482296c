"""Sums over the Brillouin zone with bands that are linear in each tetrahedron of a mesh.

Bloechl, Jepsen and Andersen, Phys. Rev. B 49, 16223 (1994), without their correction for curvature.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

_PAIRS_AT_ONCE = 1_000_000  # of a tetrahedron and an energy inside it
_DIAGONALS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
AtCorners = Float[np.ndarray, "4 n"]
Levels = Float[np.ndarray, "k band"]
Energies = Float[np.ndarray, " energy"]
Values = Float[np.ndarray, "k band value"]
Sums = Float[np.ndarray, "energy value"]


class Tetrahedra(NamedTuple):
    corners: Int[np.ndarray, "tetrahedron 4"]  # indices of irreducible points
    volumes: Float[np.ndarray, " tetrahedron"]  # they sum to 1


def tetrahedra(
    cell: Float[np.ndarray, "3 3"], mesh: tuple[int, ...], first: Int[np.ndarray, " point"]
) -> Tetrahedra:
    """Six around the shortest diagonal of each cell of the mesh. `first` is from `first_images`.

    Along an axis with one point the corners coincide, and what remains is the method of triangles or of lines.
    """
    steps = np.linalg.inv(cell).T / np.array(mesh)[:, None]
    # A step along an axis with one point leads nowhere, and must not decide which diagonal is short.
    single = steps[np.array(mesh) == 1]
    steps = steps - steps @ np.linalg.pinv(single) @ single
    signs = _DIAGONALS[np.linalg.norm(_DIAGONALS @ steps, axis=1).round(12).argmin()]
    # Each order of the three steps leads along the diagonal by another way, and that way is a tetrahedron.
    ways = [np.diag(signs)[list(order)] for order in itertools.permutations(range(3))]
    offsets = np.pad(np.cumsum(ways, axis=1), ((0, 0), (1, 0), (0, 0))).reshape(-1, 3)
    places = np.indices(mesh).reshape(3, -1, 1) + offsets.T[:, None]
    irreducible = np.unique(first, return_inverse=True)[1]
    corners = irreducible[np.ravel_multi_index(tuple(places), mesh, mode="wrap")].reshape(-1, 4)
    distinct, counts = np.unique(np.sort(corners, axis=1), axis=0, return_counts=True)
    return Tetrahedra(distinct, counts / counts.sum())


def _tip(levels: AtCorners, energy: Float[np.ndarray, " n"]) -> AtCorners:
    """The corner weights of the small tetrahedron that the surface at `energy` cuts off the first corner."""
    along = (energy - levels[0]) / (levels[1:] - levels[0])
    return along.prod(axis=0) / 4 * np.vstack([4 - along.sum(axis=0), along])


def _wedge(levels: AtCorners, energy: Float[np.ndarray, " n"]) -> AtCorners:
    """The same with two corners below the surface: three tetrahedra, each with its volume at its centroid."""
    cut_edges = (0, 2), (0, 3), (1, 2), (1, 3)
    a, b, c, d = ((energy - levels[i]) / (levels[j] - levels[i]) for i, j in cut_edges)
    one = np.ones_like(a)
    return (
        a * b * np.array([3 - a - b, one, a, b])
        + b * c * (1 - a) * np.array([2 - a - b, 2 - c, a + c, b])
        + c * d * (1 - b) * np.array([1 - b, 3 - c - d, c, b + d])
    ) / 4


def _corner_weights(levels: AtCorners, energy: Float[np.ndarray, " n"]) -> AtCorners:
    """Each corner's weight in the integral of theta(energy - e) over a tetrahedron of unit volume.

    The levels rise, with levels[0] <= energy < levels[3]. No case divides by a difference that can vanish.
    """
    low = energy < levels[1]
    high = energy >= levels[2]
    middle = ~low & ~high
    weights = np.empty(levels.shape)
    weights[:, low] = _tip(levels[:, low], energy[low])
    weights[:, middle] = _wedge(levels[:, middle], energy[middle])
    weights[:, high] = 1 / 4 - _tip(levels[::-1, high], energy[high])[::-1]
    return weights


def _count_in_band(
    zone: Tetrahedra,
    levels: Float[np.ndarray, " k"],
    values: Float[np.ndarray, "k value"],
    energies: Energies,
) -> Sums:
    """`count_below` for one band. Corner weights are needed only at the energies that cut a tetrahedron."""
    corners = np.take_along_axis(zone.corners, levels[zone.corners].argsort(axis=1), axis=1).T
    begin, end = np.searchsorted(energies, levels[corners[[0, 3]]])

    def summed(weights: np.ndarray, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        places = np.tile(rows, 4), points.ravel()
        return coo_array((weights.ravel(), places), (len(energies) + 1, len(levels))).tocsr() @ values

    count = summed(np.tile(zone.volumes / 4, 4), end, corners).cumsum(axis=0)  # those wholly below
    cut = np.flatnonzero(end > begin)
    spans = end - begin
    for some in np.array_split(cut, 1 + spans.sum() // _PAIRS_AT_ONCE):
        which = np.repeat(some, spans[some])
        rows = end[which] + np.arange(len(which)) - np.repeat(spans[some].cumsum(), spans[some])
        weights = zone.volumes[which] * _corner_weights(levels[corners[:, which]], energies[rows])
        count += summed(weights, rows, corners[:, which])
    return count[:-1]


def count_below(zone: Tetrahedra, levels: Levels, energies: Energies, values: Values | None = None) -> Sums:
    """N(E) = sum_n <value_nk theta(E - e_nk)> over the zone, at rising energies. The default value is 1."""
    values = np.ones((*levels.shape, 1)) if values is None else values
    count = np.zeros((len(energies), values.shape[-1]))
    for band in range(levels.shape[1]):
        count += _count_in_band(zone, levels[:, band], values[:, band], energies)
    return count


def binned_density(
    zone: Tetrahedra, levels: Levels, energies: Energies, values: Values | None = None
) -> Sums:
    """The mean of dN/dE over the bin of each energy, so that a flat band is not lost between two of them.

    The bins are the weights of the trapezoidal rule, which therefore gives N(last) - N(first) exactly.
    """
    edges = np.concatenate([energies[:1], (energies[1:] + energies[:-1]) / 2, energies[-1:]])
    return np.diff(count_below(zone, levels, edges, values), axis=0) / np.diff(edges)[:, None]


def filling_energy(zone: Tetrahedra, levels: Levels, filled: float, guess: float) -> float:
    """Where N(E) = `filled`. The guess stands if it lies in the right gap, or if there are too few bands."""
    if filled > levels.shape[1] or abs(count_below(zone, levels, np.array([guess])).item() - filled) < 1e-6:
        return guess
    low = levels.min() - 1e-6
    high = levels.max() + 1e-6
    while high - low > 1e-9:
        energies = np.linspace(low, high, 17)
        above = 1 + np.sum(count_below(zone, levels, energies[1:-1]) < filled - 1e-10)
        low, high = energies[above - 1 : above + 1]
    return float(high)
