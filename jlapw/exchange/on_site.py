"""Exchange within one sphere: between the bands, of the bands with the core, and within the core.

For the bands it corrects the sum of `pairs.py`, where the pair density n stands as its plane waves n~ plus a
compensation charge c. What is missing is (n|v|n) - (n~ + c|v|n~ + c). That needs no pair: summed over the occupied
orbitals, it is a function of the sphere's density matrix D. Paier et al., J. Chem. Phys. 122, 234102 (2005), do
the same for projector-augmented waves.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.basis.exchange import LMAX_PAIRS, SHAPE_DEGREES, SHAPE_POWERS
from jlapw.density.core import CoreStates
from jlapw.exchange.interaction import within_sphere
from jlapw.exchange.rows import channel_matrices, row_layout, rows_of, tables_of
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.numerics.harmonics import times_by_degree
from jlapw.numerics.recoupling import shell_couplings
from jlapw.numerics.schedule import Schedule
from jlapw.potential.geometry import Geometry

Degrees = Int[np.ndarray, " function"]
Kernel = Float[Array, "L r r"]
Charges = Float[Array, "L function function r"]
Matrices = Complex[Array, "n row row"]
_SPHERE_BYTES = 3e8  # of the Slater integrals, while they are recoupled


class OnSite(NamedTuple):
    moments: Float[Array, "spin atom shape function function"]  # of the true pair density less the smooth one
    operator: Complex[Array, "spin coset atom row row"]  # with the core's part
    from_core: Float[Array, "spin atom row row"]
    core_energy: Float[Array, ""]


def _pair_charges(components: Float[Array, "component function r"], l: Degrees, weights: Array) -> Charges:
    """Products of two functions, times r^2 dr. The small component is that of `hamiltonian/spheres.py`."""
    large, *small = (x[:, None] * x * weights for x in components)
    if not small:
        return jnp.broadcast_to(large, (LMAX_PAIRS + 1, *large.shape))
    big_l = np.arange(LMAX_PAIRS + 1)[:, None, None]
    angular = ((l * (l + 1))[:, None] + l * (l + 1) - big_l * (big_l + 1)) / 2
    return large + small[0] + angular[..., None] * small[1]


def _multipoles(
    basis: BasisArrays, l: Degrees, matrices: Float[Array, "n row row"]
) -> Float[Array, "n KQ pair"]:
    """For each pair of functions. Padding every l to the same functions and m makes it one product."""
    table = tables_of(basis).clebsch_gordan
    function, lm = rows_of(l)
    slot = np.array([np.sum(l[:f] == degree) for f, degree in enumerate(l)])
    places = np.full((len(table), slot.max() + 1, table.shape[1]), len(lm))
    places[l[function], slot[function], lm - l[function] ** 2] = np.arange(len(lm))
    padded = jnp.pad(matrices, ((0, 0), (0, 1), (0, 1)))[:, places][..., places]
    coupled = jnp.einsum("nasmbtp,ambpK->asbtnK", padded, table)[l, slot][:, l, slot]
    return coupled.reshape(len(l) ** 2, len(matrices), -1).transpose(1, 2, 0)


def exchange_matrices(
    basis: BasisArrays, schedule: Schedule, l: Degrees, charges: Charges, kernel: Kernel, matrices: Matrices
) -> Matrices:
    """K_ij = sum_kl (i k|v|l j) D_kl, multipole by multipole: see `numerics/recoupling.py`."""
    count = len(l)
    flat = charges.reshape(len(charges), len(l) ** 2, -1)
    slater = (flat @ kernel @ flat.swapaxes(1, 2)).reshape(-1, *[count] * 4).transpose(2, 3, 1, 4, 0)

    @jax.checkpoint
    def recoupled(coefficients: Array) -> Float[Array, "pair pair"]:
        each = coefficients[:, :, :, l][:, :, l][:, l][l]
        return jnp.sum(each * slater, axis=-1).reshape(count**2, -1)

    integrals = schedule.each(recoupled, tables_of(basis).recoupling)
    multipoles, back = jax.vjp(partial(_multipoles, basis, l), jnp.vstack([matrices.real, matrices.imag]))
    (parts,) = back(jax.vmap(times_by_degree, (0, None))(multipoles, integrals))
    return jax.lax.complex(*jnp.split(parts, 2))


def _compensation(
    basis: BasisArrays, moments: Array, smooth: Charges, shapes: Array, kernel: Kernel, matrices: Array
) -> Matrices:
    """The same for 2 Re (n~|v|c) + (c|v|c), where c is the sum of `moments` times `shapes`."""
    potentials = jnp.einsum("sr,srq->sq", shapes, kernel[SHAPE_DEGREES])
    true = moments.shape[1] - smooth.shape[1]
    on_smooth = jnp.pad(jnp.einsum("fgr,sr->sfg", smooth[0], potentials), ((0, 0), (true, 0), (true, 0)))
    mutual = shapes @ potentials.T * (SHAPE_DEGREES[:, None] == SHAPE_DEGREES)
    left = channel_matrices(basis, moments)
    right = channel_matrices(basis, on_smooth + jnp.tensordot(mutual, moments, 1) / 2)

    def sandwich(part: Float[Array, "n row row"]) -> Array:
        return jnp.einsum("icnl,clj->nij", jnp.einsum("cik,nkl->icnl", left, part), right)

    half = jax.lax.complex(*jnp.split(sandwich(jnp.vstack([matrices.real, matrices.imag])), 2))
    return half + half.conj().swapaxes(1, 2)


def _with_core(
    basis: BasisArrays, kind: Array, kernel: Kernel, core: Float[Array, "core r"], functions: Array, l: Any
) -> Float[Array, "function function"]:
    """sum_c (f c|v|c g) over the closed shells of one spin. It holds for functions of one l."""
    table = basis.species(kind)
    couplings = jnp.asarray(shell_couplings(tables_of(basis).lmax, LMAX_PAIRS))[l][:, table.core.l]
    charges = functions[:, None] * core * table.mesh.weights
    weighted = jnp.einsum("fcr,Lrq->fcLq", charges, kernel) * couplings[..., None]
    return jnp.einsum("fcq,gcq->fg", weighted.sum(axis=2) * table.core.occupation[:, None] / 2, charges)


def on_site(
    geometry: Geometry,
    screening: Float[Array, ""],
    radial: RadialFunctions,
    core: CoreStates,
    matrices: Complex[Array, "spin coset atom row row"],
) -> OnSite:
    """`matrices` are D_kl = sum f a_k conj(a_l), as means over each coset. The core enters by its large component."""
    basis = geometry.basis
    schedule = geometry.schedule
    layout = row_layout(basis)
    tables = tables_of(basis)
    mesh = basis.tables.mesh
    true_rows = len(layout.true_rows)
    true_l, smooth_l = np.split(layout.degrees, [len(layout.true_functions)])
    kernels = jax.vmap(within_sphere, (None, 0, 0))(screening, tables.coulomb, mesh.r)
    norms = jnp.sum(core.large**2 * basis.tables.extended_mesh.weights[basis.kinds, None], axis=-1)
    shells = core.large[..., : mesh.r.shape[1]] * jax.lax.rsqrt(norms)[..., None]

    def smooth_charges(kind: Array) -> Charges:
        return _pair_charges(tables.smooth[kind][None], smooth_l, mesh.weights[kind])

    @jax.checkpoint
    def of_element(kind: Array) -> Array:
        """Its smooth functions serve all of its atoms, and both spins."""
        own = matrices[..., true_rows:, true_rows:] * (basis.kinds == kind)[:, None, None]
        flat = own.reshape(-1, *own.shape[-2:])
        exchange = exchange_matrices(basis, schedule, smooth_l, smooth_charges(kind), kernels[kind], flat)
        return exchange.reshape(own.shape)

    @jax.checkpoint
    def of_sphere(components: Array, density: Array, kind: Array, core: Array) -> tuple[Array, Array, Array]:
        kernel = kernels[kind]
        weights = mesh.weights[kind]
        smooth = smooth_charges(kind)
        true = _pair_charges(components, true_l, weights)
        powers = mesh.r[kind] ** SHAPE_POWERS[:, None]
        both = (jnp.einsum("sfgr,sr->sfg", charges[SHAPE_DEGREES], powers) for charges in (true, -smooth))
        moments = jax.vmap(jax.scipy.linalg.block_diag)(*both)
        exact = exchange_matrices(basis, schedule, true_l, true, kernel, density[:, :true_rows, :true_rows])
        operator = _compensation(basis, moments, smooth, tables.shapes[kind] * weights, kernel, density)
        operator -= jnp.pad(exact, [(0, 0)] + [(0, len(layout.lm) - true_rows)] * 2)
        from_core = jnp.pad(-_with_core(basis, kind, kernel, core, components[0], true_l), (0, len(smooth_l)))
        from_core = from_core[layout.function][:, layout.function] * (layout.lm[:, None] == layout.lm)
        return moments, operator + from_core, from_core

    def within_core(atom: tuple[Array, Array]) -> Float[Array, ""]:
        kind, core = atom
        table = basis.species(kind).core
        return -jnp.diag(_with_core(basis, kind, kernels[kind], core, core, table.l)) @ table.occupation / 2

    of_atoms = (jnp.broadcast_to(x, (len(matrices), *x.shape)) for x in (basis.kinds, shells))
    components = radial.components[:, :, :, layout.true_functions]
    moments, operator, from_core = schedule.map_spheres(
        of_sphere, components, matrices.swapaxes(1, 2), *of_atoms, item_bytes=_SPHERE_BYTES
    )
    smooth = schedule.map(of_element, jnp.arange(len(mesh.r)), 4 * _SPHERE_BYTES).sum(axis=0)
    operator = operator.swapaxes(1, 2) + jnp.pad(smooth, [(0, 0)] * 3 + [(true_rows, 0)] * 2)
    return OnSite(moments, operator, from_core, schedule.map(within_core, (basis.kinds, shells), 1e7).sum())
