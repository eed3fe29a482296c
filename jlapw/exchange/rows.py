"""An orbital within a sphere, twice: as it is, and as its plane waves would be there.

The rows are radial functions times Y_lm, as in `basis/layout.py`: first the true functions, then the smooth ones.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.basis.exchange import CHANNEL_SHAPES, ExchangeTables
from jlapw.basis.layout import Layout
from jlapw.hamiltonian.matching import matching_at, plane_waves_at
from jlapw.numerics.products import parts_times
from jlapw.potential.geometry import Geometry


class RowLayout(NamedTuple):
    true_functions: Int[np.ndarray, " true"]  # their places among the functions of the basis
    true_rows: Int[np.ndarray, " true_row"]  # and those of their rows
    degrees: Int[np.ndarray, " function"]  # true, then smooth
    function: Int[np.ndarray, " row"]
    lm: Int[np.ndarray, " row"]


def rows_of(degrees: Int[np.ndarray, " function"]) -> Int[np.ndarray, "2 row"]:
    """(function, lm)."""
    return np.array([(f, l * l + m) for f, l in enumerate(degrees) for m in range(2 * l + 1)]).T


@cache
def _row_layout(layout: Layout, smooth_degrees: tuple[int, ...]) -> RowLayout:
    rows = np.flatnonzero(layout.rows[1] < (smooth_degrees[-1] + 1) ** 2)
    functions = np.unique(layout.rows[0, rows])
    degrees = np.append(layout.functions[0, functions], smooth_degrees)
    return RowLayout(functions, rows, degrees, *rows_of(degrees))


def tables_of(basis: BasisArrays) -> ExchangeTables:
    assert basis.exchange is not None
    return basis.exchange


def row_layout(basis: BasisArrays) -> RowLayout:
    return _row_layout(basis.layout, tables_of(basis).smooth_degrees)


def to_rows(
    geometry: Geometry, k: Int[Array, ""], vectors: Complex[Array, "size n"]
) -> Complex[Array, "atom row n"]:
    """Without each atom's factor e^{ik.tau}."""
    basis = geometry.basis
    waves = plane_waves_at(geometry, k)
    tables = tables_of(basis)
    atoms = len(basis.kinds)
    degrees = np.array(tables.smooth_degrees)
    function, lm = np.tile(rows_of(degrees), atoms)
    radial = waves.radial_parts(tables.smooth_series[basis.kinds], degrees)
    matrix = waves.rows(radial, np.repeat(np.arange(atoms), len(lm) // atoms), function, lm)
    smooth = parts_times(matrix, vectors[: len(waves.mask)]).reshape(atoms, -1, vectors.shape[1])
    true = matching_at(geometry, waves).to_spheres(vectors)[:, row_layout(basis).true_rows]
    return jnp.concatenate([true, smooth], axis=1)


def channel_matrices(
    basis: BasisArrays, integrals: Float[Array, "shape function function"]
) -> Float[Array, "channel row row"]:
    """Between the rows, for each channel of the compensation charge: radial integrals times Gaunt's numbers."""
    layout = row_layout(basis)
    numbers = jnp.moveaxis(tables_of(basis).gaunt, 2, 0)
    radial = integrals[CHANNEL_SHAPES][:, layout.function][:, :, layout.function]
    return radial * numbers[:, layout.lm][:, :, layout.lm]
