"""The density of the bands: the adjoint of potential -> H."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.density.interstitial import by_fft, by_matrix_product, cheaper_method
from jlapw.density.occupations import Bands, PerBand, state_weights
from jlapw.hamiltonian.interstitial import from_box
from jlapw.hamiltonian.matching import matching_at
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import SphereOverlap, sphere_densities, sphere_overlap
from jlapw.numerics.products import times
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry


class Valence(NamedTuple):
    density: Field
    matrices: Float[Array, "spin atom row row"]  # the density matrix in each sphere, not symmetrised
    sphere_dos: Float[Array, " atom"]  # states per hartree at the Fermi level


def valence_density(
    geometry: Geometry,
    radial: RadialFunctions,
    bands: Bands,
    dos_weights: PerBand,
    method: str,
    block_size: int,
) -> Valence:
    basis = geometry.basis
    overlap = sphere_overlap(basis.layout, radial.overlap)
    spins, atoms, _, rows = overlap.local.shape
    if method == "auto":
        method = cheaper_method(geometry)
        block_size = basis.size if geometry.schedule.wide else block_size

    @jax.checkpoint
    def one_kpoint(
        shared: tuple[Geometry, SphereOverlap], spin: Array, k: Array, data: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        geometry, overlap = shared
        basis = geometry.basis
        weight = state_weights(basis, spins)[k]
        vectors, occupation, dos = data[0][:, : basis.bands], data[1] * weight, data[2] * weight
        matching = matching_at(geometry, k)
        inside = matching.to_spheres(vectors)
        left, right = times(inside.reshape(-1, basis.bands), occupation).reshape(inside.shape), inside
        if jnp.iscomplexobj(inside):  # Re(left right^H) as one real product
            left, right = (jnp.concatenate([x.real, x.imag], axis=-1) for x in (left, right))
        in_spheres = jnp.sum((inside.conj() * overlap.at(spin).times(inside)).real * dos, axis=(1, 2))

        waves = vectors[: basis.kpoints.mask.shape[1]]
        if method == "fft":
            box = by_fft(geometry, k, times(waves, occupation), waves)
        else:
            box = by_matrix_product(basis, k, times(waves, occupation), waves, block_size)
        return left @ right.swapaxes(1, 2), box, in_spheres

    zero = jnp.zeros((atoms, rows, rows)), jnp.zeros(int(np.prod(basis.waves.box)), complex), jnp.zeros(atoms)
    matrices, boxes, dos = geometry.schedule.sum_tasks(
        one_kpoint, (geometry, overlap), (bands.vectors, bands.occupation, dos_weights), zero
    )
    spheres = sphere_densities(geometry, radial.components, matrices)
    waves = geometry.all_waves(jax.vmap(from_box, (None, 0))(basis, boxes) / geometry.volume)
    return Valence(
        symmetrise(basis, Field(spheres, waves)), matrices, basis.symmetry.scalars(dos.sum(axis=0))
    )
