"""Whether a state is a metal: its electrons do not fill whole bands, or the full bands reach the empty ones.

The smearing plays no part. Bands may cross between the points of the mesh, as in Ca, Bi and graphene. So wherever
the gap on the mesh is small enough to close within one of its cells, the band edges are followed into the zone.
"""

import itertools
import weakref
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from jlapw.basis.kpoints import irreducible_kpoints, mesh_from_spacing
from jlapw.basis.settings import Settings
from jlapw.basis.variants import basis_at
from jlapw.bloch.eigenstates import Measure
from jlapw.cycle.state import State
from jlapw.properties.bands.band_structure import electron_count, electrons_in_bands
from jlapw.properties.bands.states import as_eigenvalues, solve_in, with_band_count
from jlapw.properties.fields.charged_cells import is_isolated
from jlapw.runtime.arguments import is_concrete
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.vacuum import periodic_frame

NO_GAP = 4e-4  # hartree: 0.01 eV, below which bands count as touching
# In hartree bohr, how fast two bands may approach: twice a Fermi velocity. Graphene has 0.8, and calcium 1.2.
_CLOSING_SPEED = 1.5
_SURVEY_SPACING = 0.2  # 1/bohr: a coarser mesh may miss a whole valley
_STARTS = 2  # of each local search
_MOST_SOLVES = 40  # in one local search

# At each point, the highest full level and the lowest empty one, over both spins.
Edges = Float[np.ndarray, "k 2"]
_gaps: dict[int, float] = {}  # for each living state


def filled_bands(levels: Float[np.ndarray, "spin k band"], count: float) -> Int[np.ndarray, " spin"] | None:
    """How many bands of each spin are full, of `count` in all; None unless a gap parts them from the rest."""
    lowest = levels.min(axis=1)
    highest = levels.max(axis=1)
    full = ((lowest + highest).ravel().argsort().argsort() < count - 0.5).reshape(lowest.shape)
    gap = lowest[~full].min(initial=np.inf) - highest[full].max(initial=-np.inf)
    return full.sum(axis=1) if abs(count - round(count)) < 1e-9 and gap >= NO_GAP else None


def filled_counts(state: State) -> Int[np.ndarray, " spin"] | None:
    """The full bands of each spin on the state's mesh; None if no gap lies above them."""
    levels = np.asarray(state.eigenvalues)
    return filled_bands(levels, electron_count(state) / state.basis.capacity(len(levels)))


def _edges(levels: Float[np.ndarray, "spin k band"], filled: Int[np.ndarray, " spin"]) -> Edges:
    full = np.arange(levels.shape[-1]) < filled[:, None, None]
    top = np.where(full, levels, -np.inf)
    bottom = np.where(full, np.inf, levels)
    return np.stack([top.max(axis=(0, 2)), bottom.min(axis=(0, 2))], axis=1)


class Zone:
    """The band edges at the points that are known so far, and the search for more."""

    def __init__(
        self,
        solve: Callable[[Float[np.ndarray, "3"]], Float[np.ndarray, "2"]],
        periodic: Int[np.ndarray, "vector 3"],
        cell: Float[np.ndarray, "3 3"],
        rotations: Int[np.ndarray, "rotation 3 3"],
    ) -> None:
        """`solve` gives the edges at a fractional k. They depend on k only along the `periodic` lattice vectors."""
        self._solve = solve
        self._rotations = rotations @ periodic.T
        self._axes = np.linalg.qr((periodic @ cell).T)[0].T  # Cartesian, and orthonormal
        self._cell = cell
        self._known: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def edges_at(
        self, point: Float[np.ndarray, "3"], given: np.ndarray | None = None
    ) -> Float[np.ndarray, "2"]:
        """Equivalent points are solved once."""
        images = np.round(point @ self._rotations * 3e7).astype(int) % 30_000_000
        key = min(map(tuple, images.tolist()))
        if key not in self._known:
            self._known[key] = point, self._solve(point) if given is None else given
        return self._known[key][1]

    @property
    def edges(self) -> Edges:
        return np.array([edges for _, edges in self._known.values()])

    @property
    def gap(self) -> float:
        """An upper bound, and negative where bands overlap."""
        top, bottom = self.edges.T
        return float(bottom.min() - top.max())

    def reach(self, mesh: tuple[int, ...]) -> float:
        """In 1/bohr: no k is farther than this from the mesh. It is half the longest diagonal of its cells."""
        steps = 2 * np.pi * np.linalg.inv(self._cell).T @ self._axes.T / np.array(mesh)[:, None]
        signs = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
        return float(np.linalg.norm(signs @ steps, axis=1).max())

    def search(self, reach: float) -> None:
        """Minimises the direct gap, and then the distance of each edge from the other, from the best points.

        Each is squared, which makes a cone a parabola, and so fit for the quadratic models of the method.
        """
        points = [point for point, _ in self._known.values()]
        edges = self.edges
        top = edges[:, 0].max()
        bottom = edges[:, 1].min()
        distances: list[Callable[[np.ndarray], np.ndarray]] = [
            lambda e: e[..., 1] - e[..., 0],
            lambda e: e[..., 1] - top,
            lambda e: bottom - e[..., 0],
        ]
        for distance in distances:
            for start in distance(edges).argsort()[:_STARTS]:
                if distance(edges[start]) < _CLOSING_SPEED * reach:
                    self._descend(distance, points[start], min(reach, _SURVEY_SPACING) / 2)

    def _descend(
        self, distance: Callable[[np.ndarray], np.ndarray], point: np.ndarray, radius: float
    ) -> None:
        """It ends at steps too short to close what gap is left, and goes on if that has shrunk."""
        from scipy.optimize import minimize  # slow to import

        to_fractional = self._axes @ self._cell.T / (2 * np.pi)

        def square(step: np.ndarray) -> float:
            if self.gap < NO_GAP:
                return 0.0
            return float(distance(self.edges_at(point + step @ to_fractional))) ** 2

        before = np.inf
        while NO_GAP <= self.gap < before / 2:
            before = self.gap
            last = min(radius / 2, before / (4 * _CLOSING_SPEED))
            radii = {"initial_tr_radius": radius, "final_tr_radius": last}
            options = radii | {"maxfev": _MOST_SOLVES, "f_target": 0}
            found = minimize(square, np.zeros(len(self._axes)), method="COBYQA", options=options)
            point = point + found.x @ to_fractional
            radius = last


def _edge_solver(state: State, filled: Int[np.ndarray, " spin"]) -> Callable[[np.ndarray], np.ndarray]:
    """One point at a time, with room for the plane waves of any, so that one program serves the whole search."""
    length = state.basis.kpoints.mask.shape[1] + 16

    def solve(point: np.ndarray) -> np.ndarray:
        nonlocal length
        there = basis_at(state.basis, point[None], length)
        length = there.kpoints.mask.shape[1]
        levels = solve_in(state, with_band_count(there, int(filled.max()) + 1), Measure())[0]
        return _edges(as_eigenvalues(state, levels), filled)[0]

    return solve


def _search(state: State) -> float:
    """`smallest_gap`: from the state's mesh, then the special points, then local searches."""
    levels = np.asarray(state.eigenvalues)
    basis = state.basis
    if (filled := filled_counts(state)) is None:
        return 0.0
    edges = _edges(levels, filled)
    frame = periodic_frame(state.crystal)
    group = jax.device_get(basis.group)
    if is_isolated(state.crystal):  # a molecule's bands are too flat to cross
        return float(edges[:, 1].min() - edges[:, 0].max())

    cell = np.asarray(state.crystal.cell)
    zone = Zone(_edge_solver(state, filled), frame.vectors[frame.periodic], cell, group.k_rotations)
    for point, given in zip(np.asarray(state.kpoints), edges):
        zone.edges_at(point, given)
    survey = mesh_from_spacing(state.crystal, _SURVEY_SPACING)
    reach = zone.reach(basis.settings.kpts)
    if zone.gap > _CLOSING_SPEED * reach:
        return zone.gap

    # Gamma and the centres of the zone's faces, where bands are stationary; and more if the state's mesh is coarse.
    meshes = [(2, 2, 2)] + [survey] * bool(np.less(basis.settings.kpts, survey).any())
    for point in np.concatenate([irreducible_kpoints(group, mesh, (0, 0, 0))[0] for mesh in meshes]):
        if zone.gap >= NO_GAP:
            zone.edges_at(point)
    zone.search(min(reach, zone.reach(survey)))
    return zone.gap if zone.gap >= NO_GAP else 0.0


def smallest_gap(state: State) -> float:
    """The least gap that a search of the zone finds; 0 for a metal. A gap too wide to close is that of the mesh."""
    if not is_concrete(state) or np.ndim(state.status):
        raise ValueError(
            "The search for a band crossing takes one state, outside jit and grad: use band_gap there."
        )
    if id(state.check()) not in _gaps:
        _gaps[id(state)] = _search(state)
        weakref.finalize(state, _gaps.pop, id(state))
    return _gaps[id(state)]


def is_metal(state: State) -> bool:
    """Whether no gap of 0.01 eV parts the full bands of a converged state from the empty ones, at any k.

    Semimetals, half-metals and a molecule with a partly filled level count as metals. The smearing plays no part.
    Where the state's mesh could hide a crossing, the first call solves for the bands at more points.
    """
    return smallest_gap(state) < NO_GAP


def require_whole_bands(
    crystal: Crystal, model: Model, settings: Settings, what: str, cure: str = ""
) -> None:
    """Refuses what is a metal by the count of its electrons, which takes no run to see."""
    electrons = electrons_in_bands(crystal, model, settings)
    filled = electrons * max(model.spins, settings.nspinor) / 2
    if abs(filled - round(filled)) > 1e-9:
        cure = cure or "Give an insulator, with starting moments if it is a magnet."
        raise ValueError(
            f"{crystal.formula} is a metal, since its {electrons:g} valence electrons leave a band partly filled, "
            f"so it has no {what}. {cure}"
        )
