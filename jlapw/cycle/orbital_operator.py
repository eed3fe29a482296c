"""The operator of an `OrbitalTerm`, such as exact exchange, in compressed form: on the mesh, and at other points."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jlapw.cycle.kohn_sham import Problem, Solution
from jlapw.cycle.lanes import map_lanes
from jlapw.density.occupations import BandMatrix, PerBand, diagonal, state_weights
from jlapw.eigen.dense import lowest_eigenpairs
from jlapw.hamiltonian.compressed import Compressed, compress
from jlapw.hamiltonian.null_modes import null_mode_filter
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.numerics.factorisations import eigh
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.types import Vectors
from jlapw.potential.effective import effective_potential
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.programs import Program, costly_program, either
from jlapw.system.model import Model
from jlapw.terms.catalogue import terms_of

Orbitals = Complex[Array, "spin k size band"]
_BAND_CHANGE = 2e-4  # hartree, in the last pass at a point off the mesh: the next would be a tenth of it
_MOST_PASSES = 30


class MeshOperator(NamedTuple):
    """V of given orbitals, with their energy."""

    compressed: Compressed
    energy: Float[Array, ""]
    trace: Float[Array, ""]  # sum f <V>, which the sum of the eigenvalues counts
    lowest: Float[Array, ""]  # the least <V>


@Program
def with_energy(problem: Problem, operator: MeshOperator) -> Problem:
    energies = problem.density_energies.at[1].add(operator.energy)
    return problem._replace(density_energies=energies, in_eigenvalues=operator.trace)


def _natural_orbitals(vectors: Orbitals, occupation: BandMatrix) -> Orbitals:
    """X' with X' diag(F) X'^H = X F X^H, to first order in what F has off its diagonal."""
    filling = jax.lax.stop_gradient(diagonal(occupation))
    identity = jnp.eye(occupation.shape[-1])
    sums = filling[..., None] + filling[..., None, :] + 1e-12
    return vectors + vectors @ (occupation * (1 - identity) / sums)


def _orthonormal(
    hamiltonian: Hamiltonian, spin: Array, k: Array, vectors: Vectors
) -> tuple[Vectors, Vectors]:
    """X (X^H S X)^-1/2, and S times that. A last step of Newton's method carries the derivative."""
    s_vectors = hamiltonian.at(spin, k).apply(vectors)[1]
    overlap = adjoint_times(vectors, s_vectors)
    values, states = eigh(jax.lax.stop_gradient(overlap))
    root = (states * jax.lax.rsqrt(values)) @ states.conj().T
    root = 1.5 * root - 0.5 * root @ root @ overlap @ root
    return vectors @ root, s_vectors @ root


def _filtered(hamiltonian: Hamiltonian, vectors: Orbitals) -> Orbitals:
    """F X at every spin and k, with the F of `hamiltonian/null_modes.py`."""

    @jax.checkpoint
    def one_kpoint(hamiltonian: Hamiltonian, spin: Array, k: Array, vectors: Vectors) -> Vectors:
        return null_mode_filter(hamiltonian.at(spin, k, dense=True).s_matrix())(vectors)

    return hamiltonian.geometry.schedule.map_tasks(one_kpoint, hamiltonian, vectors)


@Program
def _sources(
    geometry: Geometry, term: OrbitalTerm, problem: Problem, vectors: Orbitals, occupation: BandMatrix
) -> tuple[Any, tuple[Orbitals, Array], tuple[Orbitals, Orbitals]]:
    """The sources; F X with its sets of sources; and X with S X.

    The vectors may come from the last step, whose radial functions differ a little.
    """
    hamiltonian = build_hamiltonian(geometry, problem.potential, problem.radial)
    bands = vectors[..., : occupation.shape[-1]]
    both = geometry.schedule.map_tasks(jax.checkpoint(_orthonormal), hamiltonian, bands)
    orbitals, s_orbitals = (_natural_orbitals(x, occupation) for x in both)
    sets = jnp.broadcast_to(term.source_sets(geometry.basis), orbitals.shape[:2])
    filtered = _filtered(hamiltonian, orbitals)
    sources = term.sources(geometry, problem.radial, problem.core, filtered, diagonal(occupation))
    return sources, (filtered, sets), (orbitals, s_orbitals)


@costly_program
def _products(
    term: OrbitalTerm, sources: Any, single: bool, geometry: Geometry, data: tuple[Orbitals, Array]
) -> Orbitals:
    @jax.checkpoint
    def one_kpoint(shared: Any, spin: Array, k: Array, data: tuple[Vectors, Array]) -> Vectors:
        return term.times(shared[0], shared[1], spin, k, data[1], data[0], single)

    return geometry.schedule.map_tasks(one_kpoint, (geometry, sources), data)


@Program
def _compressed(
    geometry: Geometry,
    term: OrbitalTerm,
    problem: Problem,
    sources: Any,
    occupation: BandMatrix,
    vectors: tuple[Orbitals, Orbitals, Orbitals],
) -> MeshOperator:
    """`vectors` are X, S X and V F X."""
    hamiltonian = build_hamiltonian(geometry, problem.potential, problem.radial)
    vectors = *vectors[:2], _filtered(hamiltonian, vectors[2])
    compressed = geometry.schedule.map_tasks(
        lambda weight, _, __, x: compress(weight, *x), term.weight, vectors
    )
    expectations = term.weight * jnp.sum((vectors[0].conj() * vectors[2]).real, axis=2)
    trace = jnp.sum(expectations * diagonal(occupation) * state_weights(geometry.basis, len(occupation)))
    energy = trace / 2 + term.weight * term.rest_of_energy(sources)
    return geometry.schedule.whole(MeshOperator(compressed, energy, trace, expectations.min()))


def mesh_operator(
    geometry: Geometry,
    term: OrbitalTerm,
    problem: Problem,
    vectors: Orbitals,
    occupation: BandMatrix,
    precise: Any = True,
) -> MeshOperator:
    """Compressed onto the bands whose orbitals make it. Unless it must be `precise`, it takes single precision."""
    sources, data, orbitals = _sources(geometry, term, problem, vectors, occupation)
    on_mesh = partial(map_lanes, geometry=geometry, data=data)
    double, single = (partial(on_mesh, partial(_products, term, sources, x)) for x in (False, True))
    products = either(precise, double, single)
    return _compressed(geometry, term, problem, sources, occupation, (*orbitals, products))


def orbital_energy(hamiltonian: Hamiltonian, term: OrbitalTerm, solution: Solution) -> Float[Array, ""]:
    """Of the solution's bands, with their coefficients as they are."""
    geometry = hamiltonian.geometry
    basis = geometry.basis
    occupation = solution.bands.occupation
    natural = _natural_orbitals(solution.bands.vectors[..., : basis.bands], occupation)
    orbitals = _filtered(hamiltonian, natural)
    sources = term.sources(geometry, solution.radial, solution.core, orbitals, diagonal(occupation))

    @jax.checkpoint
    def one_kpoint(
        shared: Any, spin: Array, k: Array, data: tuple[Vectors, Array, Array]
    ) -> Float[Array, ""]:
        return term.expectations(shared[0], shared[1], spin, k, data[1], data[0]) @ data[2]

    electrons: PerBand = diagonal(occupation) * state_weights(basis, len(occupation))
    data = orbitals, jnp.broadcast_to(term.source_sets(basis), orbitals.shape[:2]), electrons
    trace = geometry.schedule.sum_tasks(one_kpoint, (geometry, sources), data, jnp.zeros(())).sum()
    return term.weight * (trace / 2 + term.rest_of_energy(sources))


class _Pass(NamedTuple):
    values: Float[Array, " band"]
    vectors: Vectors
    compressed: Compressed
    change: Float[Array, ""]
    passes: Any


def operator_elsewhere(
    geometry: Geometry, model: Model, term: OrbitalTerm, solution: Solution, there: Hamiltonian
) -> Compressed:
    """At the k-points of `there`, compressed onto the lowest eigenstates of it plus V. It is NaN if they do not settle.

    They start as those of the semilocal functional. Each pass applies V to them, and solves again.
    """
    on_mesh = build_hamiltonian(geometry, solution.potential, solution.radial)
    orbitals = _filtered(on_mesh, solution.bands.vectors[..., : geometry.basis.bands])
    filling = diagonal(solution.bands.occupation)
    sources = term.sources(geometry, solution.radial, solution.core, orbitals, filling)
    plain = term.switched(model, False)
    potential = effective_potential(geometry, plain, solution.input_density, terms_of(plain))[0]
    semilocal = build_hamiltonian(there.geometry, potential, solution.radial, terms_of(plain))
    bands = there.geometry.basis.bands
    count = max(bands + max(2, bands // 10), geometry.basis.bands)  # V may bring a band down from above
    single = not geometry.basis.layout.nearly_dependent  # its error is a thousandth of `_BAND_CHANGE`

    def one_kpoint(shared: Any, spin: Array, k: Array, _: Array) -> Compressed:
        there, semilocal, sources, weight = shared
        h, s = there.at(spin, k).matrices()
        filtered = null_mode_filter(s)

        def one_pass(last: _Pass) -> _Pass:
            products = term.times(there.geometry, sources, spin, k, 0, filtered(last.vectors), single)
            products = filtered(products)
            compressed = compress(weight, last.vectors, s @ last.vectors, products)
            with_term = h + compressed.times(jnp.eye(len(s), dtype=s.dtype), s)
            values, vectors = lowest_eigenpairs(with_term, s, count)
            change = abs(values - last.values)[:bands].max()
            return _Pass(values, vectors, compressed, change, last.passes + 1)

        values, vectors = lowest_eigenpairs(semilocal.at(spin, k).h_matrix(), s, count)
        first = _Pass(values, vectors, Compressed(vectors, vectors[:count], weight), jnp.float64(jnp.inf), 0)
        last = jax.lax.while_loop(
            lambda x: (x.change > _BAND_CHANGE) & (x.passes < _MOST_PASSES), one_pass, first
        )
        return last.compressed._replace(shift=nan_unless(last.change <= _BAND_CHANGE, last.compressed.shift))

    tasks = jnp.zeros((len(filling), len(there.geometry.basis.kpoints.weights)))
    return there.geometry.schedule.map_tasks(one_kpoint, (there, semilocal, sources, term.weight), tasks)
