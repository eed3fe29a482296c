"""The state before the first step."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.cycle.anderson import empty_history
from jlapw.cycle.bands import random_vectors
from jlapw.cycle.batches import geometry_for
from jlapw.cycle.checks import FATAL, geometry_status, require_matching
from jlapw.cycle.kohn_sham import Energies, Solution
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import Carry, State
from jlapw.density.atomic import carry_density, overlapping_atoms
from jlapw.density.core import CoreStates
from jlapw.density.occupations import Bands
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status


def _blank_solution(basis: Basis, model: Model, density: Field, bands: Bands) -> Solution:
    def zeros(*shape: int) -> Float[Array, "..."]:
        return jnp.zeros(shape)

    spins, atoms, _, points = density.spheres.shape
    functions, channels = basis.layout.functions.shape[1], basis.tables.channels.l.shape[1]
    states, extended = basis.tables.core.large.shape[2:]
    square = zeros(spins, atoms, functions, functions)
    components = zeros(spins, atoms, 3 if model.inverse_c else 1, functions, points)
    return Solution(
        input_density=density,
        potential=density * 0,
        radial=RadialFunctions(components, square, square, zeros(spins, atoms, channels)),
        core=CoreStates(
            zeros(atoms, states), zeros(atoms, states, extended), zeros(atoms, extended), zeros(atoms)
        ),
        bands=bands,
        fermi_energy=zeros(),
        density=density,
        energies=Energies(*zeros(4)),
        sphere_electrons=zeros(spins, atoms),
        interstitial_electrons=zeros(spins),
        sphere_dos=zeros(atoms),
        total_dos=zeros(),
        core_in_bands=zeros(),
    )


def start(crystal: Crystal, geometry: Geometry, model: Model, solver: Solver, initial: State | None) -> Carry:
    basis, spins = geometry.basis, model.spins
    moments = jnp.array(crystal.moments) if model.spin else None
    shape = (spins, len(basis.kpoints.weights), basis.bands, basis.bands)
    filled = jnp.diag(jnp.arange(basis.bands) < basis.electrons_in_bands / 2 + len(basis.kinds) / 4)
    bands = Bands(
        random_vectors(basis, spins),
        jnp.zeros(shape, basis.dtype),
        jnp.broadcast_to(filled, shape).astype(basis.dtype),
    )
    cold = jnp.array(True)

    if initial is None:
        if model.spin and not any(crystal.moments):
            warnings.warn(
                "spin=True with no starting moments stays unpolarised: set the atoms' initial magnetic moments.",
                stacklevel=2,
            )
        density = overlapping_atoms(geometry, moments)
    else:
        if initial.crystal.symbols != crystal.symbols:
            raise ValueError(
                f"`initial` is a state of {initial.crystal.formula}: it needs the same atoms in the same order."
            )
        # New starting moments ask for another magnetic state, so the old magnetisation is dropped.
        earlier_density = initial._carry.next_density
        if initial.crystal.moments != crystal.moments:
            earlier_density = earlier_density.total().repeated(1)
        density = carry_density(
            earlier_density, Geometry(initial.crystal, initial.basis, geometry.schedule), geometry, moments
        )
        old, earlier = initial.basis, initial._carry.solution.bands
        alike = jax.tree.all(
            jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), earlier, bands)
        )
        if alike and old.kpoints.miller.shape == basis.kpoints.miller.shape:
            # The old vectors serve at each k where their plane waves come first in the new list.
            same = jnp.all(old.kpoints.miller == basis.kpoints.miller, axis=-1) * basis.kpoints.mask
            usable = jnp.all(same >= old.kpoints.mask, axis=-1) & (initial.status & FATAL == 0)
            bands = jax.tree.map(
                lambda fresh, kept: jnp.where(usable[:, None, None], kept, fresh), bands, earlier
            )
            cold = initial._carry.cold | ~usable.all()

    return Carry(
        solution=_blank_solution(basis, model, density, bands),
        next_density=density,
        history=empty_history(density, solver.mixer.history),
        cold=cold,
        iterations=jnp.int32(0),
        residual=jnp.float64(0.3 if initial is None else 3e-3),  # a guess, for the eigensolver's tolerance
        status=geometry_status(crystal, geometry) | jnp.int32(Status.NOT_CONVERGED),
    )


@eqx.filter_jit
def initial_state(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None, initial: State | None = None
) -> State:
    """The state to give to `scf_step`: overlapping atoms, or the density of `initial` moved to this crystal."""
    require_matching(crystal, basis, model.spin)
    solver = Solver() if solver is None else solver
    return State(
        crystal,
        model,
        basis,
        solver,
        start(crystal, geometry_for(crystal, model, basis, solver), model, solver, initial),
    )
