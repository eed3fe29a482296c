"""Wave functions on the FFT grid, by small real matrix products: on a CPU, three times as fast as FFTs.

With cas = cos + sin, a wave is a short sum of products with one factor for each axis:

    cas(a + b + c) = [cas(-a) cas b cas c + cas a cas(-b) cas c + cas a cas b cas(-c) - cas(-a) cas(-b) cas(-c)] / 2
    e^{ia} = w cas(a) + conj(w) cas(-a),        w = (1 + i) / 2.

So each axis takes one real matrix, and that holds only the frequencies of the waves, which are half of the grid's. The
frequencies count from the middle of their range. For standing waves that is K itself; otherwise it changes a function
by a phase, which no product with a potential feels. Under inversion, real coefficients are taken as those of cas too:
an even potential has the same matrix between those as between exponentials.

The last two axes are transformed for one plane of the grid at a time, which stays in the cache.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays
from jlapw.numerics.products import matmul, real_columns, take
from jlapw.numerics.schedule import ONE_BY_ONE

Coefficients = Inexact[Array, "wave n"]
Planes = Float[Array, "x y_frequency*z_frequency*column"]
Values = Float[Array, "y z column"]  # on one plane; the imaginary parts follow the real ones

_MIRRORS = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1], [-1, -1, -1]])
_WEIGHTS = 0.5, 0.5, 0.5, -0.5
_W = (1 + 1j) / 2
_COLUMNS = 32  # real ones in a block


def _mirror_sum(rows: Float[Array, "row column"], places: Int[Array, "4 place"]) -> Array:
    return jnp.asarray(sum(weight * take(rows, each) for weight, each in zip(_WEIGHTS, places)))


class Hartley(NamedTuple):
    """The transform at one k. Its axes x, y and z are those of the grid by falling length."""

    axes: tuple[int, ...]
    matrices: tuple[Float[Array, "point frequency"], ...]
    places: Int[Array, "mirror wave"]  # of each wave's mirror images, in the box of frequencies
    # The wave at each mirror image of a place, or the number of waves.
    sources: Int[Array, "x_frequency mirror place"]
    mask: Float[Array, "wave 1"]

    def as_planes(self, function: Float[Array, "_ _ _"]) -> Float[Array, "x y z 1"]:
        """A function on the grid, such as a potential."""
        return function.transpose(self.axes)[..., None]

    def as_grid(self, planes: Float[Array, "x y z"]) -> Float[Array, "_ _ _"]:
        return planes.transpose(np.argsort(self.axes))

    def to_planes(self, waves: Coefficients) -> Planes:
        padded = jnp.pad(waves, ((0, 1), (0, 0)))
        parts = [padded]
        if jnp.iscomplexobj(waves):
            parts = [real_columns(_W * padded), real_columns(_W.conjugate() * padded)]
        # In a loop, since XLA would fuse the reshape into the gathers, which then take fifteen times as long.
        box = ONE_BY_ONE.each(
            lambda sources: sum(map(_mirror_sum, parts, jnp.split(sources, len(parts)))), self.sources
        )
        return matmul(self.matrices[0], box.reshape(len(box), -1))

    def values(self, plane: Float[Array, " frequencies"]) -> Values:
        _, along_y, along_z = self.matrices
        lines = plane.reshape(along_y.shape[1], along_z.shape[1], -1)
        lines = matmul(jnp.broadcast_to(along_z, (len(lines), *along_z.shape)), lines)
        return matmul(along_y, lines.reshape(len(lines), -1)).reshape(len(along_y), len(along_z), -1)

    def from_values(self, values: Values) -> Float[Array, " frequencies"]:
        """The adjoint of `values`."""
        _, along_y, along_z = self.matrices
        lines = matmul(along_y.T, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        return matmul(jnp.broadcast_to(along_z.T, (len(lines), *along_z.T.shape)), lines).ravel()

    def from_planes(self, planes: Planes) -> Coefficients:
        """The adjoint of `to_planes`, over the number of points: it completes the inverse transform."""
        box = matmul(self.matrices[0].T, planes).reshape(self.sources[:, 0].size, -1)
        factor = self.mask / int(np.prod([len(matrix) for matrix in self.matrices]))
        if len(self.places) == len(_MIRRORS):
            return _mirror_sum(box, self.places) * factor
        sums = jax.lax.optimization_barrier([_mirror_sum(box, half) for half in jnp.split(self.places, 2)])
        plain, turned = (jax.lax.complex(*jnp.split(each, 2, axis=1)) for each in sums)
        return (_W.conjugate() * plain + _W * turned) * factor


def hartley_at(basis: BasisArrays, k: Int[Array, ""], dtype: Any) -> Hartley:
    """For coefficients of that type. They must be real in the arithmetic of standing waves."""
    axes = tuple(np.argsort(basis.waves.box, kind="stable")[::-1].tolist())
    points = [basis.waves.box[axis] for axis in axes]
    shape = tuple((count + 1) // 2 for count in points)
    real = jnp.finfo(dtype).dtype
    is_wave = basis.kpoints.mask[k][:, None] > 0
    miller = basis.kpoints.miller[k][:, np.array(axes)]
    miller = jnp.where(is_wave, miller, miller[0])
    index = miller - miller.min(axis=0)
    top = index.max(axis=0)

    def matrix(axis: int) -> Float[Array, "point frequency"]:
        twice_frequency = 2 * np.arange(shape[axis]) - top[axis]
        angle = np.pi / points[axis] * np.arange(points[axis])[:, None] * twice_frequency
        return (jnp.cos(angle) + jnp.sin(angle)).astype(real)

    mirrors = np.vstack([_MIRRORS, -_MIRRORS]) if np.dtype(dtype).kind == "c" else _MIRRORS
    images = jnp.where(mirrors[:, None] > 0, index, top - index)
    places = (images[..., 0] * shape[1] + images[..., 1]) * shape[2] + images[..., 2]
    size = int(np.prod(shape))
    waves = jnp.arange(len(index), dtype=np.int32)
    sources = jnp.full((len(mirrors), size), len(index), np.int32)
    where = np.arange(len(mirrors))[:, None], jnp.where(is_wave.T, places, size)
    sources = sources.at[where].set(waves, mode="drop")
    sources = sources.reshape(len(mirrors), shape[0], -1).swapaxes(0, 1)
    return Hartley(axes, tuple(map(matrix, range(3))), places, sources, is_wave.astype(real))


def block_length(waves: Coefficients) -> int:
    """The columns that are transformed together, whose planes fit the cache. Half as many are hardly slower."""
    most = _COLUMNS // (1 + jnp.iscomplexobj(waves))
    halves = -(-2 * waves.shape[1] // most)
    return most // 2 if halves % 2 and halves < 8 else most
