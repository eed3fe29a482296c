"""Band energies as smooth functions of k, which may be traced, and the effective masses that follow from them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import basis_arrays
from jlapw.basis.smooth_cutoff import smooth_waves
from jlapw.bloch.eigenstates import Measure
from jlapw.cycle.state import State, StateArrays, with_shared_slopes
from jlapw.numerics.linear import nan_unless
from jlapw.properties.bands.states import (
    as_eigenvalues,
    checked_count,
    checked_state,
    solve_in,
    with_band_count,
)
from jlapw.runtime.arguments import as_array, is_concrete, known_value, number
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program
from jlapw.terms.catalogue import require

# Orbitals above those that are asked for. The highest computed level has no second derivative, and may be threefold.
_SPARE_BANDS = 4
_STEP = 1e-3  # 1/bohr, of the differences behind a mass
_PARABOLIC = 0.02  # of the largest curvature: by how much a longer step in another direction may disagree
_OBLIQUE = np.array([0.36, 0.48, 0.8])  # a unit vector along no axis of symmetry
# The three axes and three diagonals, whose curvatures d^T (d2E/dk2) d determine the tensor.
_DIRECTIONS = np.vstack([np.eye(3), (1 - np.eye(3)) / np.sqrt(2)])
_TO_TENSOR = np.linalg.pinv(np.einsum("di,dj->dij", _DIRECTIONS, _DIRECTIONS).reshape(6, 9)).reshape(3, 3, 6)


def _checked_vectors(name: str, given: Any, most_axes: int) -> Float[Array, "*k 3"]:
    try:
        values = as_array(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is {given!r}: give numbers, three for each vector.") from error
    if not 1 <= values.ndim <= most_axes or values.shape[-1] != 3 or not values.size:
        raise ValueError(
            f"{name} has the shape {values.shape}: give three numbers{' for each point' * (most_axes > 1)}."
        )
    if (known := known_value(values)) is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} holds NaN or infinity: give finite numbers.")
    return values


@Program
def _lowest(
    energies: Float[Array, "spin k solved"], count: int, status: Array
) -> Float[Array, "spin k band"]:
    return nan_unless(status == 0, with_shared_slopes(energies)[..., :count])


def smooth_energies(
    state: StateArrays, points: Float[Array, "k 3"], count: int
) -> Float[Array, "spin k band"]:
    """`band_energies`, without its checks."""
    own = basis_arrays(state.basis)
    solved = max(count, min(max(count, own.bands) + _SPARE_BANDS * own.nspinor, own.size // 2))
    basis = with_band_count(own, solved, is_complex=own.arithmetic == "standing")
    basis = replaced(basis, kpoints=smooth_waves(own, points), coarse=None)
    return _lowest(as_eigenvalues(state, solve_in(state, basis, Measure())[0]), count, state.status)


def band_energies(state: State, points: Any, bands: int | None = None) -> Float[Array, "spin k band"]:
    """The bands at any k-points, in the potential of a converged state.

    It works under jit, and has derivatives by the inputs of `scf` and, twice, by the points. Degenerate bands share the
    mean of their derivatives. The cutoff is smooth here, so that no band jumps as k changes; the energies therefore
    exceed `state.eigenvalues` by a part of the basis's own error.

    Args:
        state: converged.
        points: [k, 3], in units of the reciprocal cell. One point alone counts as a list of one.
        bands: how many, from the lowest; by default as many as the state has.

    Returns:
        [spin, k, band] in hartree, rising, with the zero of the eigenvalues.

    Raises:
        ValueError: for unusable points, or more bands than the basis gives.
        CalculationError: if the state has not converged. Under jit the result is NaN instead.
        NotImplementedError: for a derivative with a hybrid functional.
    """
    count = checked_count(checked_state(state, "band_energies"), bands)
    return smooth_energies(state, _checked_vectors("points", points, 2).reshape(-1, 3), count)


@Program
def _stencil(cell: Array, point: Array, direction: Array | None) -> Float[Array, "k 3"]:
    """The point, a step forward in each direction and a step back. The last direction, twice as long, is a check."""
    if direction is None:
        directions = jnp.vstack([_DIRECTIONS, 2 * _OBLIQUE])
    else:
        directions = jnp.array([[1], [2]]) * direction / jnp.linalg.norm(direction)
    steps = _STEP * directions @ cell.T / (2 * np.pi)
    return point + jnp.concatenate([jnp.zeros((1, 3)), steps, -steps])


@Program
def _mass(energies: Float[Array, "spin k band"], spin: int) -> tuple[Float[Array, "*axis"], Array]:
    """Of the last band, from its energies on the stencil; and whether it is a paraboloid there."""
    band = energies[spin, :, -1]
    curvatures = (band[1:] - band[0]).reshape(2, -1).sum(axis=0) / _STEP**2
    if len(curvatures) == 2:
        expected = curvatures[0]
        mass = 1 / expected
    else:
        hessian = _TO_TENSOR @ curvatures[:-1]
        expected = _OBLIQUE @ hessian @ _OBLIQUE
        mass = jnp.linalg.inv(hessian)
    is_parabolic = abs(curvatures[-1] / 4 - expected) <= _PARABOLIC * abs(curvatures[:-1]).max() + 1e-4
    return nan_unless(is_parabolic, mass), is_parabolic


def effective_mass(
    state: State, point: Any, band: int, spin: int = 0, *, direction: Any = None
) -> Float[Array, "*axis"]:
    """The inverse of a band's curvature, (d2E / dk dk)^-1, in electron masses. It is negative at a maximum.

    The curvature is a difference of `band_energies` over 0.001/bohr, so the mass has derivatives as they have.

    Args:
        state: converged.
        point: in units of the reciprocal cell, such as `band_edges(state).conduction_point`.
        band, spin: indices into `band_energies`, from 0.
        direction: Cartesian. With it the result is the one mass along that line. Degenerate bands have only such
            masses, and are counted by their energy just beside the point.

    Returns:
        The Cartesian tensor [3, 3], or with `direction` a number. Under jit it is NaN where this would raise.

    Raises:
        ValueError: where the band is no paraboloid, for an index out of range, for a hybrid functional, or for a term
            that reads the density matrix.
        CalculationError: if the state has not converged.
    """
    require(checked_state(state, "effective_mass").model, "velocity", "effective masses", state.density)
    band = number("band", band, 0, state.basis.size // 2 - 1, whole=True)
    spin = number("spin", spin, 0, state.basis.band_spins(state.model.spin) - 1, whole=True)
    if direction is not None:
        direction = _checked_vectors("direction", direction, 1)
        if is_concrete(direction) and not np.asarray(direction).any():
            raise ValueError("direction is zero: give a Cartesian vector, such as (1, 1, 1).")
    points = _stencil(state.crystal.cell, _checked_vectors("point", point, 1), direction)
    mass, is_parabolic = _mass(smooth_energies(state, points, band + 1), spin)
    if is_concrete(is_parabolic) and not is_parabolic:
        raise ValueError(
            f"Band {band} is degenerate with another at this point, or crosses one nearby, so it has no mass "
            + (
                "tensor: give direction= for the mass along one line."
                if direction is None
                else "along this line."
            )
        )
    return mass
