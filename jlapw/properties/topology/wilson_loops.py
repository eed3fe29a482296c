"""Wilson loops on a plane of the zone, and from them the Chern number and the Z2 index.

The product of the overlaps M(k, b) along a line across the zone has the eigenphases -2 pi x_n, where x_n are the
centres of the hybrid Wannier functions. The Berry flux through a cell of the mesh is minus the sum of the eigenphases
of the product around it, and the flux through the plane is 2 pi C (Fukui, Hatsugai and Suzuki, J. Phys. Soc. Jpn. 74,
1674 (2005)). Each eigenphase must be small: the determinant alone misses a narrow Dirac cone of two spins, of pi each.

With time reversal, the centres on the two lines at the edges of half the plane come in Kramers pairs. If each pair is
taken on one branch, their sum is defined up to 2, and so is Z2 = sum x(0) - sum x(1/2) - flux / 2 pi (Fu and Kane,
Phys. Rev. B 74, 195312 (2006)). No centre has to be followed from line to line.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jlapw.bloch.overlaps import Overlaps
from jlapw.cycle.state import State
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.meshes import mesh_size
from jlapw.properties.bands.metal import NO_GAP, filled_counts
from jlapw.properties.bands.states import BlochStates, checked_count
from jlapw.properties.topology.berry_phase import require_one_state
from jlapw.runtime.arguments import number

Line = Float[np.ndarray, " point"]  # fractional coordinates, from 0 to 1 inclusive
Links = Complex[np.ndarray, "x y band band"]
_LEAST_OVERLAP = 0.5  # singular value of M, below which a step is halved
_MOST_FLUX = 1.2  # of one band through one cell, above which it is halved; a cone at a corner of 120 degrees has pi / 3
_HALVINGS = 14  # they resolve the narrowest gap that is accepted
# Along one axis; a cone needs a few for each halving, and a line of crossings doubles them.
_MOST_NEW_LINES = 128


class Plane(NamedTuple):
    y: Line
    centres: Float[np.ndarray, "y band"]  # rising, from -1/2 to 1/2
    flux: Float[np.ndarray, " strip"]  # between each line and the next

    @property
    def chern(self) -> int:
        return round(self.flux.sum() / (2 * np.pi))

    @property
    def z2(self) -> int:
        half = len(self.flux) // 2
        change = _paired_sum(self.centres[0]) - _paired_sum(self.centres[half])
        return round(change - self.flux[:half].sum() / (2 * np.pi)) % 2


class WilsonLoops(NamedTuple):
    """On one plane of the zone. Each array has one entry for each spin, of which spinors have one."""

    lines: Float[np.ndarray, " line"]  # the fractional k of each loop, across the loops
    centres: tuple[Float[np.ndarray, "line band"], ...]  # fractional, along the loops
    chern: int  # of all spins, about the lattice vector that is normal to the plane
    z2: int | None  # None unless the plane and the state are symmetric under time reversal
    smallest_gap: float  # direct, between these bands and the others, in hartree
    normal: int


def _paired_sum(centres: Float[np.ndarray, " band"]) -> float:
    """With the branch cut in the widest gap, which parts no pair."""
    widest = np.diff(centres, append=centres[0] + 1).argmax()
    return float(centres.sum() + widest + 1)


def _halved(line: Line, rough: np.ndarray) -> Line:
    """With the midpoints of the rough steps and of their mirror images, so that it keeps 1/2 as its middle."""
    return np.sort(np.append(line, ((line[1:] + line[:-1]) / 2)[rough | rough[::-1]]))


def _unitary_parts(links: Links) -> tuple[Links, Bool[np.ndarray, "x y"]]:
    """And whether the bands change too much along each step."""
    left, values, right = np.linalg.svd(links)
    return left @ right, values[..., -1] < _LEAST_OVERLAP


def _loop_centres(links: Complex[np.ndarray, "x band band"]) -> Float[np.ndarray, " band"]:
    return np.sort(-np.angle(np.linalg.eigvals(reduce(np.matmul, links))) / (2 * np.pi))


def _hides_narrower_gap(line: Line, gaps: Float[np.ndarray, "point other"]) -> Bool[np.ndarray, " step"]:
    """The steps in which a parabola through the squares of three gaps falls below half of the least of these gaps.

    Bands that are inverted only between the points leave no trace in the overlaps.
    """
    steps = np.diff(line)[:, None]
    steps_before = np.roll(steps, 1, axis=0)
    squares = gaps[:-1] ** 2
    slopes = np.diff(gaps**2, axis=0) / steps
    slopes_before = np.roll(slopes, 1, axis=0)
    curvature = (slopes - slopes_before) / (steps + steps_before)
    slope = slopes - curvature * steps
    dips = (slopes_before <= 0) & (slopes >= 0) & (slope**2 > 3 * curvature * squares)
    return (dips & (slope < 0)).any(axis=1) | np.roll((dips & (slope > 0)).any(axis=1), -1)


def refined_planes(
    links: Callable[[Line, Line], list[tuple[Links, Links]]],
    x: Line,
    y: Line,
    gaps: Callable[[Line, Line], Float[np.ndarray, "x y"]] | None = None,
) -> list[Plane]:
    """`links` gives, for each spin, M from each point of a mesh to the next along x, and along y.

    Steps are halved until the bands change little along each, little flux of any band passes through any cell, and
    the direct `gaps` at the points leave no room for a much narrower one between them.
    """
    most_x = len(x) + _MOST_NEW_LINES
    most_y = len(y) + _MOST_NEW_LINES
    for _ in range(_HALVINGS + 1):
        planes = []
        direct = np.ones((len(x), len(y))) if gaps is None else gaps(x, y)
        rough_x = _hides_narrower_gap(x, direct)
        rough_y = _hides_narrower_gap(y, direct.T)
        for along_x, along_y in links(x, y):
            u, poor_x = _unitary_parts(along_x)
            v, poor_y = _unitary_parts(along_y)
            around = u @ np.roll(v, -1, axis=0) @ (v @ np.roll(u, -1, axis=1)).conj().mT
            fluxes = -np.angle(np.linalg.eigvals(around))
            crowded = abs(fluxes).max(axis=-1) > _MOST_FLUX
            rough_x |= (poor_x | crowded).any(axis=1)
            rough_y |= (poor_y | crowded).any(axis=0)
            centres = [_loop_centres(loop) for loop in u.swapaxes(0, 1)]
            planes.append(Plane(y, np.array([*centres, centres[0]]), fluxes.sum(axis=(0, 2))))
        if not rough_x.any() and not rough_y.any():
            return planes
        x = _halved(x, rough_x)
        y = _halved(y, rough_y)
        if len(x) > most_x or len(y) > most_y:
            break
    raise ValueError(
        "The bands change abruptly on this plane, though the mesh was made much finer: they cross the others between "
        "its points, or nearly. Choose bands or a plane with a direct gap everywhere, or give finer kpts."
    )


def checked_bands(state: State, bands: Any) -> np.ndarray:
    """Rising indices, which count from the lowest band of `state.eigenvalues`."""
    indices = np.array(list(bands)) if np.iterable(bands) and not isinstance(bands, str) else np.zeros(0)
    are_whole = indices.ndim == 1 and indices.dtype.kind in "iu"
    if not are_whole or indices.min() < 0 or len(set(indices)) < len(indices):
        raise ValueError(f"bands is {bands!r}: give different indices that count from 0, as in range(4).")
    checked_count(state, int(indices.max()) + 2)
    return np.sort(indices)


def _direct_gaps(levels: Float[np.ndarray, "*k band"], chosen: np.ndarray) -> Float[np.ndarray, "*k"]:
    """Between the chosen bands and the others."""
    inside = np.isin(np.arange(levels.shape[-1]), chosen)
    return np.diff(levels)[..., inside[1:] != inside[:-1]].min(axis=-1, initial=np.inf)


def gap_around(levels: Float[np.ndarray, "*k band"], chosen: np.ndarray) -> float:
    """The least direct gap between the chosen bands and the others."""
    return float(_direct_gaps(levels, chosen).min())


def _chosen_bands(state: State, bands: Any) -> list[np.ndarray]:
    """For each spin. Without a gap on the mesh, as many as the electrons would fill: a direct gap is enough."""
    spins = state.basis.band_spins(state.model.spin)
    if bands is not None:
        return [checked_bands(state, bands)] * spins
    if (filled := filled_counts(state)) is not None:
        return [np.arange(count) for count in filled]
    count = electron_count(state) / state.basis.capacity(spins)
    if spins > 1 or not count.is_integer():
        raise ValueError(
            f"{state.crystal.formula} is a metal: give bands, a group that a direct gap sets apart."
        )
    return [np.arange(int(count))]


class _Links:
    """M between the neighbours of a mesh of solved points. A finer mesh takes over those of the steps that it keeps."""

    def __init__(self, states: BlochStates, spin: int, bands: np.ndarray) -> None:
        self._at = lambda point: states.at(spin, point).of_bands(bands)
        self._overlaps = Overlaps(states.spheres[spin])
        self._known: dict[bytes, Complex[np.ndarray, "band band"]] = {}

    def _between(self, start: np.ndarray, end: np.ndarray) -> Complex[np.ndarray, "band band"]:
        key = start.tobytes() + end.tobytes()
        if key not in self._known:
            self._known[key] = self._overlaps(self._at(start), self._at(end))
        return self._known[key]

    def __call__(self, points: Float[np.ndarray, "x y 3"]) -> tuple[Links, Links]:
        between = np.vectorize(self._between, signature="(3),(3)->(n,n)")
        return between(points[:-1, :-1], points[1:, :-1]), between(points[:-1, :-1], points[:-1, 1:])


def _on_plane(
    states: BlochStates, chosen: list[np.ndarray], mesh: tuple[int, ...], normal: int, height: float
) -> WilsonLoops:
    state = states.state
    first, second = np.roll(np.eye(3), -normal, axis=0)[1:]
    spins = [_Links(states, spin, bands) for spin, bands in enumerate(chosen) if len(bands)]
    least_gaps = []

    def points(x: Line, y: Line) -> Float[np.ndarray, "x y 3"]:
        return x[:, None, None] * first + y[:, None] * second + height * np.eye(3)[normal]

    def gaps(x: Line, y: Line) -> Float[np.ndarray, "x y"]:
        direct = np.min([_direct_gaps(*each) for each in zip(states.solve(points(x, y)), chosen)], axis=0)
        least_gaps.append(float(direct.min()))
        if least_gaps[-1] < NO_GAP / 10:
            raise ValueError(
                "These bands touch the others on this plane, so they have no Wilson loops of their own: "
                "choose bands or a plane with a direct gap everywhere."
            )
        return direct

    counts = (max(4, mesh[axis % 3] + mesh[axis % 3] % 2) for axis in (normal + 1, normal + 2))
    x, y = (np.linspace(0, 1, count + 1) for count in counts)
    planes = refined_planes(lambda x, y: [links(points(x, y)) for links in spins], x, y, gaps)
    # b1 x b2 is along -a3 in a left-handed cell. Without spin each band counts twice.
    twice = state.basis.capacity(len(chosen))
    hand = np.sign(np.linalg.det(states.spheres[0].cell))
    chern = round(twice * hand * sum(plane.chern for plane in planes))
    z2 = None
    if not state.model.spin and (2 * height).is_integer():
        z2 = round(twice * planes[0].z2) % 2
    centres = tuple(plane.centres for plane in planes)
    return WilsonLoops(planes[0].y, centres, chern, z2, min(least_gaps), normal)


def _prepared(state: State, kpts: Any, bands: Any) -> tuple[BlochStates, list[np.ndarray], tuple[int, ...]]:
    mesh = mesh_size(state, kpts)
    chosen = _chosen_bands(state, bands)
    return BlochStates(state, int(np.concatenate(chosen).max()) + 2), chosen, mesh


def wilson_loops(
    state: State,
    kpts: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    *,
    normal: int = 2,
    height: float = 0.0,
) -> WilsonLoops:
    """The hybrid Wannier centres, the Chern number and the Z2 index of one plane of the zone.

    normal, height: the plane holds the k whose fractional coordinate number `normal` is `height`. The loops run along
        the next coordinate, in cyclic order, and lie side by side along the last.
    kpts: the first mesh; by default the state's. It is refined wherever the bands change quickly.
    bands: indices from 0; by default the filled bands. A direct gap must part them from the others.

    The result has `lines`, `centres` [spin][line, band], `chern`, `z2` and `smallest_gap`. `plot` draws it.
    """
    require_one_state(state, "wilson_loops")
    normal = number("normal", normal, 0, 2, whole=True)
    height = number("height", height, -1, 1)
    return _on_plane(*_prepared(state, kpts, bands), normal, height)


def require_time_reversal(spin: bool) -> None:
    if spin:
        raise ValueError(
            "Z2 needs time reversal: use a model without spin, or wilson_loops for a Chern number."
        )


def z2_indices(
    state: State, kpts: Sequence[int] | None = None, bands: Sequence[int] | None = None
) -> tuple[int, int, int, int]:
    """The strong and the three weak indices (nu0, nu1, nu2, nu3) of a state without magnetism.

    The weak ones refer to the given reciprocal cell. `kpts` and `bands` are as for `wilson_loops`, which gives the one
    index of a layer. Without spin-orbit coupling all are zero.
    """
    require_time_reversal(require_one_state(state, "z2_indices").model.spin)
    prepared = _prepared(state, kpts, bands)
    planes = (2, 0.0), (0, 0.5), (1, 0.5), (2, 0.5)
    centre, first, second, third = (int(_on_plane(*prepared, *plane).z2 or 0) for plane in planes)
    return (centre + third) % 2, first, second, third
