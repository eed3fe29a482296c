"""The top of the valence bands and the bottom of the conduction bands, over the whole zone.

The bands are scanned at the best points of the state's mesh, at points of high symmetry, and at points spread evenly
through the zone. From the most promising ones, BFGS searches run downhill side by side. An edge is stationary in k, so
its derivative is that of the band at a fixed point.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.smooth_cutoff import reciprocal_cell
from jlapw.cycle.state import State, StateArrays, state_arrays
from jlapw.derivatives.linear_call import without_derivative
from jlapw.numerics.linear import constant, nan_unless
from jlapw.properties.bands.band_energies import smooth_energies
from jlapw.properties.bands.band_structure import filled_bands_of
from jlapw.properties.bands.states import checked_state
from jlapw.runtime.programs import Program
from jlapw.terms.catalogue import require

_STARTS = 4  # for each edge
_SPECIAL = np.array(
    [*itertools.product((0, 0.5), repeat=3), *itertools.product([1 / 3], (1 / 3, -1 / 3), (0, 0.5))]
)
_EVEN_STEP = 1.2207440846 ** -np.arange(1, 4)  # Roberts's sequence: its multiples fill the unit cube evenly
_EVEN_POINTS = 20, 92  # the fewest and the most; between those, as many as the mesh has
_NUDGE = np.array([0.011, 0.007, 0.004])  # 1/bohr, off a point of symmetry, which may be a saddle
_REACH = 0.15  # 1/bohr: the first step at most, and how far a point's slope is trusted
_GAIN = 1e-9  # hartree: a search ends when its next step promises less
_MOST_STEPS = 40
_NO_POINT_DERIVATIVE = (
    "The points of `band_edges` have no derivative, though its energies have. "
    "Pass them through jax.lax.stop_gradient."
)


class BandEdges(NamedTuple):
    """Energies in hartree, and points in units of the reciprocal cell. Each point stands for its whole star."""

    gap: Float[Array, ""]  # 0 for a metal
    valence_point: Float[Array, "3"]
    conduction_point: Float[Array, "3"]
    valence_energy: Float[Array, ""]
    conduction_energy: Float[Array, ""]
    valence_band: Int[Array, "2"]  # (spin, band), as `effective_mass` takes them
    conduction_band: Int[Array, "2"]


class _Search(NamedTuple):
    """BFGS within a trust radius. In a batch, each field has the leading axes [edge, start]."""

    point: Float[Array, "3"]  # Cartesian
    depth: Float[Array, ""]
    slope: Float[Array, "3"]
    inverse: Float[Array, "3 3"]  # of the Hessian
    radius: Float[Array, ""]

    @property
    def step(self) -> Float[Array, "3"]:
        newton = -jnp.einsum("...ij,...j->...i", self.inverse, self.slope)
        return newton * jnp.minimum(1, self.radius / (jnp.linalg.norm(newton, axis=-1) + 1e-300))[..., None]

    def after(self, depth: Array, slope: Array) -> "_Search":
        """Given what was found at the end of `step`."""
        step = self.step
        change = slope - self.slope
        curvature = step @ change
        is_convex = curvature > 1e-16
        curvature = jnp.where(is_convex, curvature, 1)
        left = jnp.eye(3) - jnp.outer(step, change) / curvature
        inverse = left @ self.inverse @ left.T + jnp.outer(step, step) / curvature
        inverse = jnp.where(is_convex, inverse, 3 * self.inverse)
        length = jnp.linalg.norm(step)
        moved = _Search(self.point + step, depth, slope, inverse, jnp.maximum(self.radius, 2 * length))
        stayed = self._replace(inverse=inverse, radius=length / 3)
        return jax.tree.map(lambda new, old: jnp.where(depth < self.depth, new, old), moved, stayed)


def _band_depths(energies: Float[Array, "spin k band"], filled: Bool[Array, "spin band"]) -> Array:
    """[edge, k, spin * band]: -E of the filled bands and E of the empty ones, so that both edges are minima."""
    energies = energies.swapaxes(0, 1).reshape(energies.shape[1], -1)
    filled = filled.ravel()
    return jnp.stack([jnp.where(filled, -energies, jnp.inf), jnp.where(filled, jnp.inf, energies)])


def _scanned_points(state: StateArrays, filled: Array) -> Float[Array, "batch point 3"]:
    """Fractional, in batches as large as that of the searches. Special points come first, and so win a tie."""
    on_mesh = _band_depths(state.eigenvalues, filled).min(axis=2)
    best = jnp.argsort(on_mesh)[:, np.arange(_STARTS) % on_mesh.shape[1]]
    count = int(np.clip(on_mesh.shape[1], *_EVEN_POINTS))
    count += -(count + len(_SPECIAL)) % (2 * _STARTS)
    even = (np.arange(1, count + 1)[:, None] * _EVEN_STEP + 0.5) % 1 - 0.5
    return jnp.concatenate([_SPECIAL, state.kpoints[best.ravel()], even]).reshape(-1, 2 * _STARTS, 3)


def _starts(depths: Float[Array, " point"], slopes: Float[Array, "point 3"]) -> Int[Array, " start"]:
    """Half are the deepest points, and half those whose slopes promise most. Images of one point count once."""
    is_image = jnp.tril(abs(depths[:, None] - depths) < 1e-9, -1).any(axis=1)
    deepest = jnp.argsort(jnp.where(is_image, jnp.inf, depths))[: _STARTS // 2]
    promise = jnp.where(is_image, jnp.inf, depths - _REACH * jnp.linalg.norm(slopes, axis=1))
    return jnp.concatenate([deepest, jnp.argsort(promise.at[deepest].set(jnp.inf))[: _STARTS // 2]])


@Program
def _edge_points(state: StateArrays) -> Float[Array, "edge 3"]:
    filled = filled_bands_of(state, state.eigenvalues)[0]
    to_fractional = state.crystal.cell.T / (2 * np.pi)

    @jax.jit  # traced once
    def evaluate(points: Float[Array, "point 3"]) -> tuple[Array, Array]:
        """The depth [edge, point] at Cartesian points, and its slope."""

        def depths(shift: Array) -> tuple[Array, Array]:
            energies = smooth_energies(state, (points + shift) @ to_fractional, state.basis.bands)
            return (_band_depths(energies, filled).min(axis=2),) * 2

        return jax.jacfwd(depths, has_aux=True)(jnp.zeros(3))[::-1]

    points = _scanned_points(state, filled) @ reciprocal_cell(state.crystal.cell)
    depths, slopes = (jnp.concatenate(list(x), axis=1) for x in jax.lax.map(evaluate, points))
    points = points.reshape(-1, 3)
    scanned = depths.min(axis=1)

    def step(searches: _Search) -> _Search:
        found = evaluate((searches.point + searches.step).reshape(-1, 3))
        own = (jnp.stack([x[0, :_STARTS], x[1, _STARTS:]]) for x in found)
        return jax.vmap(jax.vmap(_Search.after))(searches, *own)

    def goes_on(searches: _Search) -> Array:
        """A search also ends when it is far from beating the best point so far."""
        gain = -jnp.sum(searches.slope * searches.step, axis=-1)
        behind = searches.depth - jnp.minimum(searches.depth.min(axis=1), scanned)[:, None]
        is_hopeless = (gain < 1e-5) & (behind > gain / 4)
        return jnp.any((gain > _GAIN) & ~is_hopeless)

    # The first step is the nudge. It is always taken, and teaches nothing of the curvature.
    starts = points[jax.vmap(_starts)(depths, slopes)]
    ones = jnp.ones(starts.shape[:2])
    unit = ones[..., None, None] * np.eye(3)
    first = _Search(starts, ones * jnp.inf, -ones[..., None] * _NUDGE, unit, ones * _REACH)

    def counted_step(last: tuple[_Search, Array]) -> tuple[_Search, Array]:
        searches = step(last[0])
        return searches._replace(inverse=jnp.where(last[1] == 0, unit, searches.inverse)), last[1] + 1

    searches = jax.lax.while_loop(
        lambda x: goes_on(x[0]) & (x[1] < _MOST_STEPS), counted_step, (first, jnp.int32(0))
    )[0]
    depths = jnp.concatenate([depths - 10 * _GAIN, searches.depth], axis=1)
    points = jnp.concatenate([jnp.stack([points, points]), searches.point], axis=1)
    best = jnp.argmax(depths < depths.min(axis=1, keepdims=True) + _GAIN, axis=1)
    fractional = points[np.arange(2), best] @ to_fractional
    return nan_unless(jnp.isfinite(depths.min()), fractional - jnp.ceil(fractional - 0.5 - 1e-9))


@Program
def _edges(state: StateArrays, energies: Float[Array, "spin edge band"]) -> tuple[Array, ...]:
    """The fields of `BandEdges`, but for the points. Of a degenerate level, the band nearest to the gap is named."""
    filled, is_whole = filled_bands_of(state, state.eigenvalues)
    depths = _band_depths(energies, filled)[np.arange(2), np.arange(2)]
    nearest = jnp.argmin(depths + 1e-12 * np.outer([-1, 1], np.arange(depths.shape[1])), axis=1)
    valence, conduction = depths[np.arange(2), nearest] * np.array([-1, 1])
    gap = nan_unless(state.converged, jnp.where(is_whole, jnp.maximum(conduction - valence, 0), 0))
    return gap, valence, conduction, *jnp.stack(jnp.divmod(nearest, filled.shape[1]), axis=1)


def band_edges(state: State) -> BandEdges:
    """The true gap, and where in the zone its edges lie. `band_gap` sees the state's mesh alone.

    It searches `band_energies` at some 100 to 200 points. It works under jit, and its energies have derivatives by the
    inputs of `scf`. The points have none.

    Args:
        state: converged.

    Returns:
        `gap`, `valence_energy` and `conduction_energy` in hartree; `valence_point` and `conduction_point` in units of
            the reciprocal cell; `valence_band` and `conduction_band`, each the pair (spin, band). Where bands overlap
            or are partly filled, the gap is 0.

    Raises:
        ValueError: for a term that reads the density matrix, or a hybrid functional. For those, give `band_gap` a
            `band_structure`.
        CalculationError: if the state has not converged. Under jit the result is NaN instead.
    """
    require(
        checked_state(state, "band_edges").model, "velocity", "a search for the band edges", state.density
    )
    arrays = state_arrays(state)
    points = _edge_points(constant(arrays))
    gap, *others = _edges(arrays, smooth_energies(state, points, state.basis.bands))
    return BandEdges(gap, *without_derivative(tuple(points), gap, _NO_POINT_DERIVATIVE), *others)
