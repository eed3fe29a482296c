"""The density of the bands, n = sum_nk w_k f_nk |psi_nk|^2: the adjoint of potential -> H.

In a sphere it follows from the density matrix D_ij = sum w f a_i conj(a_j), with a the bands' coefficients of the rows
u(r) Y_lm. Between the spheres it is a sum over pairs of plane waves, kept in a *box*: the flat array of Fourier
coefficients of `hamiltonian/interstitial.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jlapw.basis.basis import BasisArrays
from jlapw.density.interstitial import by_fft, by_matrix_product, cheaper_method, squares_by_fft
from jlapw.density.occupations import BandMatrix, PerBand
from jlapw.hamiltonian.interstitial import from_box
from jlapw.hamiltonian.matching import is_large, plane_waves_at
from jlapw.hamiltonian.operator import matching_of, spheres_of
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spheres import SphereOverlap, sphere_densities, sphere_overlap
from jlapw.hamiltonian.spinors import coupled_rows, free_sphere_densities, low_operator
from jlapw.numerics.harmonics import angular_momentum
from jlapw.numerics.products import in_single, is_single, real_columns, times
from jlapw.numerics.spin import COMPONENT_MATRICES, PAULI
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import BandsAtK, SphereMatrices, SummedTerm, Terms, Variables, joined, of_kind


class Valence(NamedTuple):
    density: Field
    matrices: SphereMatrices  # the density matrix in each sphere, not symmetrised
    sphere_dos: Float[Array, " atom"]  # states per hartree at the Fermi level
    sums: Variables  # those that the terms have asked for


def _spinor_factors(basis: BasisArrays, left: Array, right: Array) -> tuple[Array, Array]:
    """For each component of a spinor's density, the columns whose products left conj(right) sum to it."""
    left, right = (x.reshape(-1, 2, basis.bands) for x in (left, right))
    if basis.spinors == "axial":
        left = left.swapaxes(0, 1)
        right = right.swapaxes(0, 1)
    else:
        spins = COMPONENT_MATRICES if basis.spinors == "free" else PAULI[:1]
        turned = spins[:, None, :, :1] * left[:, :1] + spins[:, None, :, 1:] * left[:, 1:]
        left = turned.reshape(len(spins), len(left), -1)
        right = jnp.broadcast_to(right.reshape(len(right), -1), left.shape)
    return (left, right) if basis.arithmetic == "complex" else (real_columns(left), real_columns(right))


def _boxes(
    geometry: Geometry,
    k: Array,
    block_size: int | None,
    filled: Array,
    waves: Array,
    weights: Array | None = None,
) -> Complex[Array, "*component box"]:
    """sum f Re conj(psi) W psi between the spheres, where W(K) is 1 or `weights`. Without `block_size`, by FFTs."""

    def box(pair: tuple[Array, Array]) -> Array:
        left, right = pair
        if block_size is None:
            return by_fft(geometry, k, left if weights is None else weights * left, right)
        if weights is not None:  # the product must be Hermitian
            left = jnp.hstack([weights / 2 * left, left])
            right = jnp.hstack([right, weights / 2 * right])
        return by_matrix_product(geometry.basis, k, left, right, block_size)

    if geometry.basis.nspinor == 1:
        return box((filled, waves))
    return geometry.schedule.each(box, _spinor_factors(geometry.basis, filled, waves))


def no_boxes(basis: BasisArrays, components: int) -> Complex[Array, "*component box"]:
    size = int(np.prod(basis.waves.box))
    return jnp.zeros(size if basis.nspinor == 1 else (components, size), complex)


def waves_from_boxes(
    geometry: Geometry, boxes: Complex[Array, "spin *component box"]
) -> Float[Array, "n 2 g"]:
    """The Fourier coefficients of the density, in electrons per bohr^3."""
    waves = jax.vmap(from_box, (None, 0))(geometry.basis, boxes.reshape(-1, boxes.shape[-1]))
    return geometry.all_waves(waves / geometry.volume)


class Sums(NamedTuple):
    """What one k-point adds to the density."""

    plain: Float[Array, "sphere row row"]  # D_ij = sum f a_i conj(a_j); for spinors, each sphere counts twice
    between_spins: Complex[Array, "atom 2*some 2*some"] | None
    boxes: Complex[Array, "*component box"]
    dos: Float[Array, " sphere"]
    of_terms: Variables


def _coupled_count(basis: BasisArrays) -> int:
    """The rows of a sphere between which the spins mix."""
    return basis.layout.rows.shape[1] if basis.spinors == "free" else len(basis.layout.low_rows)


def _between_spins(basis: BasisArrays, rows: Array, filled: Array) -> Array | None:
    """For spinors, the density matrix between the rows where the spins mix."""
    if basis.nspinor == 1:
        return None
    left, right = (coupled_rows(basis.layout, x, _coupled_count(basis)) for x in (rows, filled))
    return left.conj() @ right.swapaxes(1, 2)


def _is_sum_of_squares(basis: BasisArrays, is_diagonal: bool) -> bool:
    return is_diagonal and basis.nspinor == 1


def _one_kpoint(
    shared: tuple[Geometry, RadialFunctions, SphereOverlap, Terms],
    spin: Array,
    k: Array,
    data: tuple[Array, Array, Array, Array | None],
    *,
    block_size: int | None,
) -> Sums:
    """One spin and k: Re sum_mn (A c_m) f_mn (A c_n)^H in each sphere, and sum f |psi|^2 between them."""
    geometry, radial, overlap, terms = shared
    basis = geometry.basis
    plane_waves = plane_waves_at(geometry, k)
    vectors, occupation, dos, precise = data
    vectors = vectors[:, : basis.bands]
    count = basis.nspinor * len(plane_waves.mask)
    by_squares = block_size is None and _is_sum_of_squares(basis, occupation.ndim == 1)

    def large_products(vectors: Array) -> tuple[Array, Array | None]:
        rows = matching_of(geometry, radial, plane_waves, is_single(vectors)).to_spheres(vectors)
        squares = squares_by_fft(geometry, k, vectors[:count], occupation) if by_squares else None
        return rows.astype(jnp.promote_types(rows.dtype, np.float64)), squares

    def occupied(columns: Array) -> Array:
        if occupation.ndim == 1:
            return columns * occupation
        return times(columns.reshape(-1, basis.bands), occupation).reshape(columns.shape)

    if precise is None:
        inside, squares = large_products(vectors)
    else:
        branches = large_products, lambda x: large_products(in_single(x))
        inside, squares = jax.lax.cond(precise, *branches, vectors)
    filled = occupied(inside)
    plain = real_columns(filled) @ real_columns(inside).swapaxes(1, 2)
    charges = (inside.conj() * spheres_of(geometry, overlap, spin).times(inside)).real
    sphere_dos = charges.reshape(len(charges), -1) @ jnp.tile(dos, charges.shape[1])

    waves = vectors[:count]
    boxes = partial(_boxes, geometry, k, block_size, occupied(waves), waves)
    bands = BandsAtK(spin, k, inside, filled, plane_waves.vectors, boxes)
    of_terms = joined(term.band_sums(geometry, radial, bands) for term in of_kind(terms, SummedTerm))
    between = boxes() if squares is None else squares
    return Sums(plain, _between_spins(basis, inside, filled), between, sphere_dos, of_terms)


def _no_sums(basis: BasisArrays, components: int, terms: Terms) -> Sums:
    atoms = len(basis.kinds)
    rows = basis.layout.rows.shape[1]
    coupled = 2 * _coupled_count(basis)
    return Sums(
        jnp.zeros((basis.nspinor * atoms, rows, rows)),
        None if basis.nspinor == 1 else jnp.zeros((atoms, coupled, coupled), complex),
        no_boxes(basis, components),
        jnp.zeros(basis.nspinor * atoms),
        joined(term.no_band_sums(basis, components) for term in of_kind(terms, SummedTerm)),
    )


def _in_spheres(geometry: Geometry, radial: RadialFunctions, sums: Sums) -> tuple[Array, SphereMatrices]:
    """n_LM(r), and the density matrices."""
    basis = geometry.basis
    spins, atoms = radial.overlap.shape[:2]
    plain = sums.plain
    if sums.between_spins is None:
        return sphere_densities(geometry, radial.components, plain), SphereMatrices(plain)
    plain = plain.reshape(spins, -1, atoms, *plain.shape[-2:]).sum(axis=1)
    coupled = sums.between_spins.reshape(atoms, 2, _coupled_count(basis), 2, -1)
    if basis.spinors != "free":
        return sphere_densities(geometry, radial.components, plain), SphereMatrices(plain, coupled)
    low = basis.layout.low_rows
    spheres = free_sphere_densities(geometry, radial, plain, coupled)
    return spheres, SphereMatrices(plain, coupled[:, :, low][..., low])


def band_sums(
    geometry: Geometry,
    radial: RadialFunctions,
    vectors: Inexact[Array, "spin k size vector"],
    weights: tuple[PerBand | BandMatrix, PerBand],
    method: str,
    block_size: int,
    terms: Terms = (),
    precise: Bool[Array, "spin k"] | None = None,
) -> Sums:
    """The `Sums` over all k-points, for each spin.

    `weights` are the electrons in each band (or a matrix between the bands), and each band's states per hartree at the
    Fermi level. Both include the weights of the k-points. `method` is "matrix", "fft" or "auto". Where `precise` is
    false, a large cell takes single precision.
    """
    basis = geometry.basis
    schedule = geometry.schedule
    is_diagonal = weights[0].ndim == 3
    if method == "auto":
        method = cheaper_method(geometry, 1 if _is_sum_of_squares(basis, is_diagonal) and not terms else 2)
        block_size = basis.size if schedule.batched else block_size
    task = partial(_one_kpoint, block_size=None if method == "fft" else block_size)
    zero = _no_sums(basis, 4 if basis.spinors == "free" else len(radial.overlap), terms)

    def if_filled(shared: Any, spin: Array, k: Array, data: Any) -> Sums:
        _, occupation, dos, _ = data
        return jax.lax.cond(dos.any() | occupation.any(), lambda: task(shared, spin, k, data), lambda: zero)

    precise = precise if is_large(geometry) else None
    each = if_filled if is_diagonal and not schedule.batched else jax.checkpoint(task)
    shared = geometry, radial, sphere_overlap(basis.layout, radial.overlap), terms
    return schedule.sum_tasks(each, shared, (vectors, *weights, precise), zero)


def valence_density(geometry: Geometry, radial: RadialFunctions, sums: Sums) -> Valence:
    """The symmetrised density, from the sums over k."""
    basis = geometry.basis
    waves = waves_from_boxes(geometry, sums.boxes)
    spheres, matrices = _in_spheres(geometry, radial, sums)
    dos = basis.symmetry.scalars(sums.dos.reshape(-1, len(basis.kinds)).sum(axis=0))
    return Valence(symmetrise(basis, Field(spheres, waves)), matrices, dos, sums.of_terms)


def orbital_moments(
    geometry: Geometry, radial: RadialFunctions, matrices: SphereMatrices
) -> Float[Array, "atom 3"]:
    """<L> = tr(D L) in each sphere, from l <= 3, in units of hbar."""
    basis = geometry.basis
    spins = len(radial.overlap)
    if basis.spinors == "unpolarised":
        return jnp.zeros((len(basis.kinds), 3))
    overlap = radial.overlap * np.eye(spins)[:, :, None, None, None]

    def component(operator: Any) -> Array:
        matrix = low_operator(basis.layout, overlap, np.eye(2)[None, :, :, None, None] * operator)
        return jnp.sum((matrix * matrices.coupled).real, axis=(1, 2, 3, 4))

    return basis.symmetry.moments(jax.vmap(component, out_axes=1)(angular_momentum(3)))
