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
from jlapw.hamiltonian.spheres import sphere_densities, spherical_rows
from jlapw.numerics.products import real_times
from jlapw.numerics.tasks import Devices, sum_tasks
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
    devices: Devices,
) -> Valence:
    basis = geometry.basis
    overlap = spherical_rows(basis.layout, radial.overlap)
    spins, atoms, rows, _ = overlap.shape
    method = cheaper_method(basis) if method == "auto" else method

    @jax.checkpoint
    def one_kpoint(
        shared: tuple[Geometry, Array], spin: Array, k: Array, data: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        geometry, overlap = shared
        basis = geometry.basis
        weight = state_weights(basis, spins)[k]
        vectors, occupation, dos = data[0][:, : basis.bands], data[1] * weight, data[2] * weight
        matching = matching_at(geometry, k)
        inside = matching.to_spheres(vectors)
        left, right = inside @ occupation, inside
        if jnp.iscomplexobj(inside):  # Re(left right^H) as one real product
            left, right = (jnp.concatenate([x.real, x.imag], axis=-1) for x in (left, right))
        charges = jnp.sum((inside.conj() * real_times(overlap[spin], inside)).real, axis=1)

        waves = vectors[: len(matching.wavevectors)]
        if method == "fft":
            box = by_fft(basis, k, waves @ occupation, waves)
        else:
            box = by_matrix_product(basis, k, waves @ occupation, waves, block_size)
        return left @ right.swapaxes(1, 2), box, charges @ dos

    zero = jnp.zeros((atoms, rows, rows)), jnp.zeros(int(np.prod(basis.waves.box)), complex), jnp.zeros(atoms)
    matrices, boxes, dos = sum_tasks(
        one_kpoint, (geometry, overlap), (bands.vectors, bands.occupation, dos_weights), zero, devices
    )
    spheres = sphere_densities(basis, radial.components, matrices)
    waves = jax.vmap(from_box, (None, 0))(basis, boxes) / geometry.volume
    return Valence(
        symmetrise(basis, Field(spheres, waves)), matrices, basis.symmetry.scalars(dos.sum(axis=0))
    )
