"""Forces and stress as the gradient of the energy's Lagrangian at a converged state.

    L = sum_k Tr F C^H (H - e S) C + T_core + <V, n_core> + E_es[n] + E_xc[n] - mu (charge - core holes)

Coefficients C, occupations F, radial functions, core orbitals, and the coefficients of n and V are fixed;
matching, step function, core tails and electrostatics follow the geometry. V is the multiplier that ties n
to the orbitals. Hellmann-Feynman, Pulay, surface and core terms are all in this one gradient.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import BasisArrays
from jlapw.cycle.kohn_sham import Solution
from jlapw.cycle.orbital_operator import orbital_energy
from jlapw.cycle.state import StateArrays, last_solution, schedule_of, state_arrays
from jlapw.density.core import CoreStates, core_density, with_vacancies
from jlapw.density.occupations import Bands, band_charge, state_weights
from jlapw.derivatives.moves import Move, displaced, no_move
from jlapw.derivatives.symmetric import Change, guard_gradient
from jlapw.hamiltonian.operator import Hamiltonian, build_hamiltonian
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.numerics.linear import nan_unless
from jlapw.numerics.schedule import Schedule
from jlapw.potential.effective import density_energies
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OrbitalTerm
from jlapw.runtime.programs import Program
from jlapw.system.crystal import CrystalArrays
from jlapw.system.model import Model
from jlapw.terms.catalogue import promoted_electrons, term_of, terms_of

Radial = tuple[RadialFunctions, CoreStates]


def lagrangian(
    crystal: CrystalArrays, model: Model, basis: BasisArrays, solution: Solution, schedule: Schedule
) -> Float[Array, ""]:
    """Up to terms that depend on nothing but the bands, n and V."""
    geometry = Geometry(crystal, basis, schedule)
    terms = terms_of(model)
    hamiltonian = build_hamiltonian(geometry, solution.potential, solution.radial, terms)

    @jax.checkpoint
    def band_term(hamiltonian: Hamiltonian, spin: Array, k: Array, bands: Bands) -> Float[Array, ""]:
        vectors, energies, occupation = bands
        vectors = vectors[:, : basis.bands]
        weight = state_weights(hamiltonian.geometry.basis, len(solution.bands.vectors))[k, 0]
        return weight * hamiltonian.at(spin, k).trace(vectors, occupation, energies @ occupation)

    from_bands = schedule.sum_tasks(band_term, hamiltonian, solution.bands, jnp.zeros(())).sum()
    core = with_vacancies(basis, solution.core, terms)
    from_core = solution.potential.dot(core_density(geometry, core, len(solution.density.waves), terms))
    from_core += core.kinetic.sum()
    entropy = solution.energies.entropy * jnp.log(model.smearing.width)  # its slope in the width T is -S
    from_density = density_energies(geometry, model, solution.density, terms).sum()
    if (term := term_of(model, OrbitalTerm)) is not None:
        from_bands += orbital_energy(hamiltonian, term, solution)
    lacking = band_charge(basis.lacking_electrons(crystal), promoted_electrons(model))
    from_charge = 0.0 if lacking is None else -solution.fermi_energy * lacking
    return from_bands + from_core + from_density + entropy + from_charge


def lagrangian_gradient(
    crystal: CrystalArrays, model: Model, basis: BasisArrays, solution: Solution, schedule: Schedule
) -> tuple[Change, Radial]:
    """By the move and the model, and by the radial functions and the core. Nothing is symmetrised."""

    def value(arguments: tuple[Change, Radial]) -> Float[Array, ""]:
        (move, model), (radial, core) = arguments
        changed = solution._replace(radial=radial, core=core)
        return lagrangian(displaced(crystal, move), model, basis, changed, schedule)

    return eqx.filter_grad(value)(((no_move(crystal), model), (solution.radial, solution.core)))


@Program
def _frozen_gradient(state: StateArrays, schedule: Schedule) -> tuple[Move, Model]:
    def value(arguments: tuple[Move, Model]) -> Float[Array, ""]:
        move, model = arguments
        return lagrangian(displaced(state.crystal, move), model, state.basis, last_solution(state), schedule)

    gradient = eqx.filter_grad(value)((no_move(state.crystal), state.model))
    return nan_unless(state.converged, guard_gradient(state.basis, gradient))


def frozen_gradient(state: StateArrays) -> tuple[Move, Model]:
    """dF/d(displacements, deformation) and dF/d(model), without the response of radial functions and core."""
    return _frozen_gradient(state_arrays(state), schedule_of(state, derivative=True))
