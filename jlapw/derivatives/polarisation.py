"""The response to a uniform electric field: Born charges and the electronic susceptibility along one direction.

A change du of the occupied states moves the electrons by 2 Re <du| i du/dk>, summed over k (King-Smith and
Vanderbilt, Phys. Rev. B 47, 1651 (1993)). With w = <basis| i du/dk> of `hamiltonian/position.py`, and by parts in k,

    d<r> = sum_k Re [2 dc^H w + c^H dw] + d(tau) . sum_k d/dk Re c^H A^H S_sphere A K c

where dw holds c and dc/dk fixed, tau are the atoms' positions and A the matching coefficients. In the last term, K c is
(k + G) c for a plane wave and k c for a local orbital, and only the moved atom's sphere counts.

A field F adds F w to H c. So one transposed response gives the derivatives of <r> by every position and by the field,
with local fields.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.bloch.sternheimer import BandVectors, solve_outside
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.state import StateArrays, last_solution
from jlapw.density.occupations import BandMatrix, Bands, diagonal, state_weights
from jlapw.derivatives.dyson import solve_backward
from jlapw.derivatives.moves import Move, displaced, no_move
from jlapw.derivatives.response import exact_hamiltonian, linearise, potential_stage, pulled_back, rest_stage
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.hamiltonian.position import Direction, basis_position, k_slopes, position_matrices, shifted
from jlapw.hamiltonian.preconditioner import SphereParts
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.schedule import Schedule
from jlapw.potential.geometry import Geometry
from jlapw.runtime.modules import replaced
from jlapw.runtime.programs import Program
from jlapw.terms.catalogue import hole_in

_SOLVES = 4  # of the Sternheimer equation, each of which leaves a twentieth of the error


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _k_derivative(
    hamiltonian: Hamiltonian,
    parts: SphereParts,
    bands: Bands,
    filled: Array,
    direction: Direction,
    single: bool,
) -> BandVectors:
    """dc/dk of the filled bands, in the gauge that does not mix them: (H - e S) dc/dk = -(dH/dk - e dS/dk) c.

    Its part in the computed empty bands is a sum over states, and the rest solves the Sternheimer equation.
    """
    energies = diagonal(bands.hamiltonian)
    vectors = bands.vectors[..., : filled.shape[-1]]

    def at_k(shared: tuple[Hamiltonian, Direction], spin: Array, k: Array, vectors: Array) -> Any:
        return k_slopes(shared[0], spin, k, shared[1], vectors)

    d_h, d_s = hamiltonian.geometry.schedule.map_tasks(at_k, (hamiltonian, direction), vectors)
    source = (energies[..., None, :] * d_s - d_h) * filled[..., None, :]
    across = filled[..., None, :] & ~filled[..., None]
    gaps = jnp.where(across, energies[..., None] - energies[..., None, :], 1)
    orthonormal = -_adjoint(vectors) @ d_s * filled[..., None, :] / 2
    inside = jnp.where(across, _adjoint(vectors) @ source / gaps, orthonormal)

    def refine(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        step, left = solve_outside(hamiltonian, bands, parts, single, 1.0 * filled, pair[1])
        return pair[0] + step, left.source

    return jax.lax.fori_loop(0, _SOLVES, refine, (vectors @ inside, source))[0]


def _position_times(
    hamiltonian: Hamiltonian, direction: Direction, vectors: BandVectors, slopes: BandVectors
) -> Array:
    """w = <basis| i du/dk> = i S dc/dk + <basis| i d(basis)/dk> c, where `slopes` are dc/dk."""

    @jax.checkpoint
    def one_kpoint(shared: Any, spin: Array, k: Array, data: tuple[Array, Array]) -> Array:
        operator = shared[0].at(spin, k)
        return 1j * operator.apply(data[1])[1] + basis_position(operator, shared[1], shared[2], data[0])

    shared = hamiltonian, position_matrices(hamiltonian, direction), direction
    return hamiltonian.geometry.schedule.map_tasks(one_kpoint, shared, (vectors, slopes))


def _sphere_motion_term(
    hamiltonian: Hamiltonian, direction: Direction, vectors: BandVectors, slopes: BandVectors, weights: Array
) -> Float[Array, "atom 3"]:
    """The factor of d(tau) in the module's equation: sum_k d/dk Re c^H A^H S_sphere A K c, for each atom."""

    def one_kpoint(shared: Any, spin: Array, k: Array, data: tuple[Array, Array, Array]) -> Array:
        def momenta(step: Direction, c: Array) -> Array:
            operator = shifted(shared[0], step).at(spin, k)
            geometry = operator.matching.geometry
            basis = geometry.basis
            of_locals = jnp.tile(basis.kpoints.points[k] @ geometry.reciprocal, (len(basis.local_rows), 1))
            big_k = jnp.concatenate([operator.matching.plane_waves.vectors, of_locals]).repeat(
                basis.nspinor, 0
            )
            columns = jnp.concatenate([c, *(component[:, None] * c for component in big_k.T)], axis=1)
            rows, *moving = jnp.split(operator.matching.to_spheres(columns), 4, axis=2)
            left = operator.sphere_s.times(rows).conj() * data[2]
            return jnp.sum((left * jnp.stack(moving)).real, axis=(2, 3)).T

        return jax.jvp(momenta, (0 * shared[1], data[0]), (shared[1], data[1]))[1]

    basis = hamiltonian.geometry.basis
    zero = jnp.zeros((basis.nspinor * len(basis.kinds), 3))
    data = vectors, slopes, weights
    total = hamiltonian.geometry.schedule.sum_tasks(one_kpoint, (hamiltonian, direction), data, zero)
    return total.reshape(-1, len(basis.kinds), 3).sum(axis=0)


@Program
def polarisation_slopes(
    state: StateArrays, schedule: Schedule, axes: Float[Array, "axis 3"]
) -> tuple[Float[Array, "atom 3"], Float[Array, "3"]]:
    """Of the cell's dipole along the first of `axes`: its derivatives by the positions and by the field.

    `axes` are orthonormal, and span what the symmetry keeps. The basis is complex; the smearing is narrow.
    """
    basis = state.basis
    solution = last_solution(state)
    direction = axes[0]
    hamiltonian, parts, bands = exact_hamiltonian(state)
    filled = diagonal(bands.occupation) > 0.5
    vectors = bands.vectors[..., : basis.bands]
    weights = state_weights(basis, len(filled)) * filled
    across = filled[..., None, :] & ~filled[..., None]

    def along(axis: Direction) -> tuple[BandVectors, BandVectors]:
        slopes = _k_derivative(hamiltonian, parts, bands, filled, axis, state.solver.mixed_precision)
        return slopes, _position_times(hamiltonian, axis, vectors, slopes) * filled[..., None, :]

    all_slopes, all_moved = jax.lax.map(along, axes)
    slopes = all_slopes[0]
    moved = all_moved[0]

    def explicit(hamiltonian: Hamiltonian) -> Float[Array, ""]:
        products = vectors.conj() * _position_times(hamiltonian, direction, vectors, slopes)
        return jnp.sum(products.real * weights[..., None, :])

    def select(new: Solution) -> tuple[Array, Any]:
        """The mixing of filled with empty bands shows in the occupation matrix."""
        changed = new.bands.vectors[..., : basis.bands] + vectors @ (new.bands.occupation * across)
        return 2 * jnp.sum((changed.conj() * moved).real * weights[..., None, :]), new.radial

    def with_fixed_states(move: Move, radial: Any) -> Float[Array, ""]:
        geometry = Geometry(displaced(state.crystal, move), basis, schedule)
        return explicit(build_hamiltonian(geometry, solution.potential, radial))

    by_move, by_radial = jax.grad(with_fixed_states, (0, 1))(no_move(state.crystal), solution.radial)
    wanted = jnp.ones(()), by_radial
    linear = linearise(state, hamiltonian, parts, bands, select)
    effective, coupling, density = solve_backward(linear, wanted)[0]

    def by_displacements(stage: Any, cotangent: Any) -> Float[Array, "atom 3"]:
        def moved(positions: Array) -> Any:
            return stage(Geometry(replaced(state.crystal, positions=positions), basis, schedule), state.model)

        return pulled_back(state, moved, state.crystal.positions, cotangent)

    def field_coupling(field: Array) -> tuple[BandMatrix, BandVectors]:
        """The `matrix` and the `source` of its `Coupling`."""
        pushed = jnp.tensordot(field, all_moved, 1)
        mixing = _adjoint(vectors) @ pushed * across
        return mixing + _adjoint(mixing), -pushed

    by_positions = by_displacements(partial(potential_stage, state), effective)
    by_positions += by_displacements(partial(rest_stage, state, bands, select), (coupling, density, wanted))
    (by_field,) = jax.vjp(field_coupling, jnp.zeros(len(axes)))[1]((coupling.matrix, coupling.source))
    with_spheres = _sphere_motion_term(hamiltonian, direction, vectors, slopes, weights)
    electrons = by_positions + by_move.displacements + with_spheres
    ions = jnp.outer(
        basis.nuclear_charges(state.crystal) - basis.tables.core_electrons[basis.kinds], direction
    )
    if (hole := hole_in(state.model)) is not None:
        ions = ions.at[hole.atom].add(hole.electrons * direction)
    return nan_unless(state.converged, (basis.symmetry.vectors(ions - electrons), -by_field @ axes))
