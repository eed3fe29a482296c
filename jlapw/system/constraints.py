"""The keywords of constrained magnetism: a fixed total moment, and fixed directions of the spheres' moments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.numerics.spin import Z_AXIS
from jlapw.runtime.arguments import as_array, is_concrete


def _numbers(name: str, value: Any, spin: bool, wanted: str) -> Array:
    if not spin:
        raise ValueError(f"{name} constrains a magnet: add spin=True, or leave {name} out.")
    try:
        numbers = as_array(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r}: give {wanted}.") from None
    if is_concrete(numbers) and not np.isfinite(np.asarray(numbers)).all():
        raise ValueError(f"{name} holds NaN or infinity: give {wanted}.")
    return numbers


def checked_total_moment(moment: Any, spin: bool) -> Float[Array, "*vector"]:
    wanted = "the cell's moment in Bohr magnetons, as one number or, for non-collinear moments, as a vector"
    value = _numbers("total_moment", moment, spin, wanted)
    if value.shape not in ((), (3,)) or isinstance(moment, bool):
        raise ValueError(f"total_moment is {moment!r}: give {wanted}.")
    return value


def checked_directions(directions: Any, spin: bool) -> Float[Array, "atom 3"]:
    """As unit vectors. Those that are so already keep every bit, so that a stored model comes back equal."""
    wanted = "one Cartesian vector for each atom, with [0, 0, 0] for an atom that is free"
    value = _numbers("directions", directions, spin, wanted)
    if value.ndim != 2 or value.shape[1] != 3:
        raise ValueError(f"directions has the shape {value.shape}: give {wanted}.")
    if not is_concrete(value):
        return unit_or_zero(value)
    given = np.asarray(value)
    units = unit_or_zero(given, np)
    return as_array(np.where(abs(units - given).max(axis=1, keepdims=True) < 1e-15, given, units))


def unit_or_zero(vectors: Float[Any, "*n 3"], xp: Any = jnp) -> Float[Any, "*n 3"]:
    """A vector that is zero stays so, and has no derivative."""
    squares = xp.sum(vectors**2, axis=-1, keepdims=True)
    return vectors * (squares > 0) / xp.sqrt(xp.where(squares > 0, squares, 1))


def along_directions(
    moments: Float[Any, "atom *vector"], directions: Float[Any, "atom 3"], xp: Any = jnp
) -> Float[Any, "atom 3"]:
    """Starting moments, turned to the directions. A free atom keeps its vector, or has its signed moment along z."""
    vectors = moments if moments.ndim == 2 else moments[:, None] * Z_AXIS
    turned = xp.linalg.norm(vectors, axis=1, keepdims=True) * unit_or_zero(directions, xp)
    return xp.where(xp.any(directions != 0, axis=1, keepdims=True), turned, vectors)
