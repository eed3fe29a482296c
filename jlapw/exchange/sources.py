"""The occupied orbitals of the whole mesh, in the form in which others exchange with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jlapw.basis.plane_waves import KPoints
from jlapw.basis.unfolding import Images
from jlapw.bloch.images import turned_rows, turned_waves
from jlapw.density.core import CoreStates
from jlapw.density.occupations import PerBand, state_weights
from jlapw.exchange.interaction import Interaction, interaction
from jlapw.exchange.on_site import on_site
from jlapw.exchange.rows import row_layout, tables_of, to_rows
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.numerics.products import real_times
from jlapw.potential.geometry import Geometry


class Sources(NamedTuple):
    kpoints: KPoints  # the irreducible ones
    waves: Complex[Array, "spin k band wave"]
    filling: PerBand  # from 0 to 1
    rows: Complex[Array, "spin coset q atom row band"]
    interaction: Interaction
    moments: Float[Array, "spin atom shape function function"]
    on_site: Complex[Array, "spin coset atom row row"]
    core_energy: Float[Array, ""]  # within the core, plus half of that between core and bands


def _image_rows(geometry: Geometry, rows: Complex[Array, "spin k atom row band"], image: Images) -> Array:
    operation = tables_of(geometry.basis).unfolding.operations.at(image.operation)
    layout = row_layout(geometry.basis)
    return turned_rows(operation, image.sign, np.stack([layout.function, layout.lm]), rows[:, image.point])


def image_waves(
    geometry: Geometry, sources: Sources, spin: Array, image: Images
) -> tuple[Float[Array, "3"], Array, Complex[Array, "band wave"]]:
    """Its k, its Miller indices and its coefficients."""
    operation = tables_of(geometry.basis).unfolding.operations.at(image.operation)
    point, _, miller, mask, _ = (table[image.point] for table in sources.kpoints)
    return turned_waves(operation, image.sign, point, miller, sources.waves[spin, image.point] * mask)


def gather_sources(
    geometry: Geometry,
    screening: Float[Array, ""],
    radial: RadialFunctions,
    core: CoreStates,
    orbitals: Complex[Array, "spin k size band"],
    filling: PerBand,
) -> Sources:
    """Unfolds the rows of the irreducible points to the whole mesh, and sums the spheres' operator over them."""
    basis = geometry.basis
    schedule = geometry.schedule
    tables = tables_of(geometry.basis)
    images = tables.unfolding.images
    rows = schedule.map_tasks(lambda shared, _, k, x: to_rows(shared, k, x), geometry, orbitals)
    item_bytes = 64 * rows[:, 0].size + 16 * rows.shape[3] ** 2
    of_image = jax.checkpoint(lambda image: _image_rows(geometry, rows, image))
    unfolded = schedule.map(of_image, jax.tree.map(jnp.ravel, images), item_bytes)
    unfolded = unfolded.swapaxes(0, 1).reshape(len(rows), *images.point.shape, *rows.shape[2:])
    filled = unfolded * filling[:, images.point, None, None] / tables.qpoints
    density_matrices = jnp.einsum("scqaib,scqajb->scaij", filled, unfolded.conj())
    spheres = on_site(geometry, screening, radial, core, density_matrices)

    electrons = (filling * state_weights(basis, len(filling)))[:, :, None, None]
    with_core = jnp.sum(electrons * (rows.conj() * real_times(spheres.from_core[:, None], rows)).real)
    waves = orbitals[:, :, : basis.kpoints.mask.shape[1]].swapaxes(2, 3)
    kernel = interaction(screening, geometry.volume * tables.cells_within_cut)
    of_core = spheres.core_energy + with_core / 2
    return Sources(
        basis.kpoints, waves, filling, unfolded, kernel, spheres.moments, spheres.operator, of_core
    )
