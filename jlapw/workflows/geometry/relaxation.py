"""Relaxation of positions and cell."""

import json
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jlapw.bloch.waves import array_module
from jlapw.cycle.doubts import with_warnings
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.properties.lattice.relaxed import Relaxation, Search, longest
from jlapw.runtime.arguments import needs_values
from jlapw.system.crystal import Crystal, known_geometry
from jlapw.system.model import Model
from jlapw.terms.catalogue import require
from jlapw.workflows.geometry import optimisers
from jlapw.workflows.geometry.constraints import fixed_atoms, free_directions, free_forces, with_fixed_atoms
from jlapw.workflows.geometry.sequence import Sequence

# Far from the minimum a run may stop early: the error of a force, in hartree/bohr, is about half its residual.
_ROUGHEST = 2e-3
_RESIDUAL_PER_FORCE = 0.1  # so a force is then right to about 5%
_FORCE_RATIO = 0.3  # expected, of one force call to the last


def crystal_at(start: Crystal, coordinates: Float[Array, "atom+3 3"]) -> Crystal:
    """The crystal at the optimiser's coordinates, in bohr: displacements, then the strain times `strain_length`."""
    strain = coordinates[-3:] / optimisers.strain_length(known_geometry(start, start))
    return start.moved(start.positions + coordinates[:-3]).strained(strain)


def coordinate_gradient(start: Crystal, coordinates: Any, force: Any, virial: Any) -> Float[Any, "atom+3 3"]:
    """dF/d(coordinates), from the forces f and the virial W (volume times stress) of the strained crystal.

    With the deformation D = 1 + strain, dF/du = -f D^T and dF/d(strain) = D^-T W.
    """
    length = optimisers.strain_length(start)
    xp = array_module(coordinates, force)
    deformation = np.eye(3) + coordinates[-3:] / length
    return xp.concatenate([-force @ deformation.T, xp.linalg.solve(deformation.T, virial) / length])


def _require_same_problem(last: Relaxation, model: Model, problem: str, same_optimiser: bool) -> None:
    if last.search.problem != problem or not same_optimiser or not eqx.tree_equal(last.state.model, model):
        raise ValueError(
            "This relaxation began with another model, optimiser or [fixed, cell, keywords] = "
            f"{last.search.problem}. Give the same, or start a new one from result.crystal."
        )


def _in_one_basis(state: State, other: State) -> bool:
    ours = state.basis.reference
    theirs = other.basis.reference
    return np.array_equal(ours.cell, theirs.cell) and np.array_equal(ours.positions, theirs.positions)


def _is_rough(state: State, solver: Solver) -> bool:
    """Whether the state was converged to a looser tolerance than the user's solver asks."""
    return bool(state.solver.density_tolerance > solver.density_tolerance)


class Goal(NamedTuple):
    cell: bool
    force_tolerance: float
    stress_tolerance: float
    max_steps: int

    def is_met(self, force: Array, stress: Array) -> bool:
        is_unstressed = not self.cell or float(abs(stress).max()) < self.stress_tolerance
        return longest(force) < self.force_tolerance and is_unstressed


def descend(
    sequence: Sequence,
    start: Crystal,
    model: Model,
    solver: Solver,
    keywords: dict[str, Any],
    goal: Goal,
    origin: Search | Relaxation,
    optimiser: optimisers.Optimiser = None,
    progress: Callable[[Relaxation], object] | bool = False,
) -> Relaxation:
    """The loop of a relaxation, from a first search or from an earlier result."""
    last = origin if isinstance(origin, Relaxation) else None
    search = origin.search if isinstance(origin, Relaxation) else origin
    free = free_directions(start, goal.cell)
    may_be_rough = not goal.cell and optimiser is None and optimisers.is_quasi_newton(search)

    def residual_for(force: float, calls: int) -> float:
        """That which suffices for a force of this size, or 0 for what may be the result."""
        is_result = force < goal.force_tolerance or calls >= goal.max_steps
        return min(_RESIDUAL_PER_FORCE * force, _ROUGHEST) if may_be_rough and not is_result else 0.0

    while not last or not (last.converged or len(last.energies) >= goal.max_steps):
        moved = crystal_at(start, search.coordinates)
        calls = len(last.energies) + 1 if last else 1
        expected = _FORCE_RATIO * longest(last.forces) if last else np.inf
        state = sequence.advance(moved, model, solver, keywords, residual_for(expected, calls))
        while True:
            whole, stress = sequence.forces_and_stress(goal.cell)
            force = jnp.asarray(free_forces(start, moved, np.asarray(whole)))
            needed = residual_for(longest(force), calls)
            if not _is_rough(state, solver) or state.residual < 2 * needed:
                break
            state = sequence.tighten(solver, needed)
        energy = float(state.free_energy) + sequence.energy_shift
        if last and not _in_one_basis(state, last.state):
            search = search._replace(accepted_energy=np.inf)  # energies in different bases cannot be compared
        virial = np.asarray(stress) * float(moved.volume)
        gradient = coordinate_gradient(start, np.asarray(search.coordinates), np.asarray(whole), virial)
        gradient = (free @ gradient.ravel()).reshape(-1, 3)
        if optimisers.is_quasi_newton(search):
            search = optimisers.bfgs_step(search, moved, energy, gradient, free)
        else:
            search = optimisers.optax_step(search, optimiser, energy, jnp.asarray(gradient), free)
        energies = (*(last.energies if last else ()), energy)
        last = Relaxation(state, force, stress, goal.is_met(force, stress), energies, search)
        if progress is True:
            line = f"call {calls:3d}  free energy {energy:.8f} Ha  largest force {longest(force):.1e}"
            print(line, flush=True)
        elif progress:
            progress(last)
    return last


@needs_values
def relax(
    crystal: Crystal | Relaxation,
    model: Model,
    solver: Solver | None = None,
    *,
    optimiser: optax.GradientTransformation | None = None,
    cell: bool = False,
    fixed: Collection[int] | None = None,
    force_tolerance: float = 2e-4,
    stress_tolerance: float = 2e-6,
    max_steps: int = 100,
    progress: Callable[[Relaxation], object] | bool = False,
    **keywords: Any,
) -> Relaxation:
    """Minimises the free energy over the positions, and over the cell if `cell`.

    A step is cut to 0.25 bohr. In a fixed cell, runs before the last converge only as far as their forces need.

    Args:
        crystal: the start, or an earlier result from which to go on.
        model, solver: as in `run`.
        optimiser: by default, BFGS from a model Hessian of springs. One of optax sees displacements in bohr and
            gradients in hartree/bohr, and must not need a line search.
        cell: whether to relax the cell too. Energies and stress are then those at a constant cutoff.
        fixed: indices of atoms that move only with the cell's strain, as the coordinates in `crystal.fixed` do. A
            relaxation that goes on keeps those that it had.
        force_tolerance: for the largest force, in hartree/bohr.
        stress_tolerance: for the largest component of the stress, in hartree/bohr^3; only with `cell`.
        max_steps: the most force calls, including those of an earlier result.
        progress: called with the `Relaxation` after each force call; True prints a line.
        **keywords: for `Basis.build`.

    Returns:
        The `Relaxation` at the last geometry. Check its `converged`: running out of steps raises no error.

    Raises:
        ValueError: for a tolerance or `max_steps` that is not positive, a model with no energy (mBJ), an optimiser that
            needs a line search, or an earlier result with another model, optimiser or settings.
        CalculationError: if a run fails.
    """
    require(model, "energy")
    if max_steps < 1 or not force_tolerance > 0 or not stress_tolerance > 0:
        raise ValueError("max_steps, force_tolerance and stress_tolerance must be positive.")
    solver = solver or Solver()
    last = crystal if isinstance(crystal, Relaxation) else None
    given = crystal.search.start if isinstance(crystal, Relaxation) else crystal
    if fixed is None:
        fixed = last.search.fixed_atoms if last else ()
    start = with_fixed_atoms(given, fixed)
    options = [fixed_atoms(start), cell, keywords]
    problem = json.dumps(options, sort_keys=True, default=lambda x: np.asarray(x).tolist())
    search = last.search if last else optimisers.first_search(given, problem, optimiser)
    if last:
        _require_same_problem(last, model, problem, optimisers.can_resume(search, optimiser))
    goal = Goal(cell, force_tolerance, stress_tolerance, max_steps)
    if last:
        is_done = goal.is_met(last.forces, last.stress) and not _is_rough(last.state, solver)
        last = last._replace(converged=is_done)
        if last.converged:
            with_warnings(last.state)
    sequence = Sequence(last.state if last else None, resumed=True, strained=cell)
    return descend(sequence, start, model, solver, keywords, goal, last or search, optimiser, progress)
