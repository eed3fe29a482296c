"""The relaxed crystal as a differentiable function of the model.

At the minimum the gradient g(q, p) vanishes in the free coordinates q, whatever the parameters p. So by the implicit
function theorem dq = -(dg/dq)^-1 (dg/dp) dp, and the optimiser is never differentiated. One transposed response for
each free coordinate gives its row of both matrices. See Schmitz, Ploumhans and Herbst (2025).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.basis.orbits import Symmetry
from jlapw.basis.smooth_cutoff import smoothed
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State, state_arrays
from jlapw.cycle.validation import require_matching
from jlapw.derivatives.cutoff_stress import cutoff_stress
from jlapw.derivatives.differentiable import Physics, at_constant_cutoff, forces_and_stress, scf
from jlapw.derivatives.symmetric import guard_crystal
from jlapw.derivatives.watch import require_solved
from jlapw.numerics.linear import constant, with_gaps
from jlapw.properties.lattice.relaxed import Relaxation, longest
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal, known_geometry
from jlapw.system.model import Model
from jlapw.system.status import CalculationError, Status
from jlapw.terms.catalogue import require
from jlapw.workflows.geometry import optimisers
from jlapw.workflows.geometry.constraints import free_directions
from jlapw.workflows.geometry.relaxation import Goal, coordinate_gradient, crystal_at, descend
from jlapw.workflows.geometry.sequence import Sequence

Directions = Float[np.ndarray, "free atom+3 3"]  # orthonormal, in the optimiser's coordinates
Numerics = tuple[Basis, Solver, Directions]

# Times the solver's density tolerance: hartree/bohr, and hartree/bohr^3. One more step of BFGS follows.
_FORCE_TOLERANCE = 3.0
_STRESS_TOLERANCE = 0.03
_MOST_STEPS = 100
_SOFTEST = 1e-6  # of the stiffest direction: a softer one, such as a molecule's rotation, does not move
_ON_THE_HOST = (
    "equilibrium drives many runs from the host, and has first derivatives alone: call it outside jit and vmap. "
    "Its stages are compiled already, and grad, jvp and the Jacobians work."
)
_OVERLAP = (
    "The spheres of the basis come to overlap on the way to the minimum: build it with more room, as with "
    "clearance=0.1, or for a crystal nearer to the minimum."
)


def _free_directions(crystal: Crystal, basis: Basis, cell: bool) -> Directions:
    """What the symmetry and the fixed coordinates leave, less the rigid translations."""
    free = free_directions(crystal, cell)
    free -= optimisers.translations(free)
    units = np.eye(len(free)).reshape(len(free), -1, 3)

    symmetric = np.asarray(_symmetric_parts(basis.symmetry, units)).reshape(free.shape)
    if not np.allclose(free @ symmetric, symmetric @ free, atol=1e-5):
        raise ValueError(
            "The fixed coordinates break the symmetry of the basis: build it with symmetry=False."
        )
    shares, vectors = np.linalg.eigh(free @ symmetric)
    return vectors.T[shares > 0.5].reshape(-1, *units.shape[1:])


@Program
def _symmetric_parts(
    symmetry: Symmetry, coordinates: Float[Array, "n atom+3 3"]
) -> Float[Array, "n atom+3 3"]:
    parts = jax.vmap(symmetry.vectors)(coordinates[:, :-3]), jax.vmap(symmetry.tensor)(coordinates[:, -3:])
    return jnp.concatenate(parts, axis=1)


class _InOneBasis(Sequence):
    """A basis that never changes makes the minimum a smooth function of the model. For a free cell it is `smoothed`."""

    def __init__(self, basis: Basis, drift: Float[np.ndarray, "3*atom 3*atom"]) -> None:
        super().__init__()
        self._basis = basis
        self._drift = drift  # projects onto the rigid translations, along which a force is noise
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # a cell, and the cutoff's virial there

    def advance(
        self,
        crystal: Crystal,
        model: Model,
        solver: Solver | None,
        keywords: dict[str, Any],
        residual: float = 0.0,
    ) -> State:
        return self.in_basis(crystal, model, solver or Solver(), self._basis, residual)

    def forces_and_stress(self, cell: bool) -> tuple[Array, Array]:
        assert self.state is not None
        force, stress = at_constant_cutoff(self.state) if cell else forces_and_stress(self.state)
        if cell:
            self._follow_cutoff(self.state)
        values = np.asarray(force)
        return jnp.asarray(values - (self._drift @ values.ravel()).reshape(-1, 3)), stress

    def _follow_cutoff(self, state: State) -> None:
        """The energy at a constant cutoff gains the work of `cutoff_stress`, here by the trapezoidal rule."""
        cell = np.asarray(state.crystal.cell)
        virial = np.asarray(cutoff_stress(state_arrays(state))) * abs(np.linalg.det(cell))
        old_cell, old_virial = self._last or (cell, virial)
        self.energy_shift += np.sum((virial + old_virial) * np.linalg.solve(cell + old_cell, cell - old_cell))
        self._last = cell, virial


def _minimum(physics: Physics, basis: Basis, solver: Solver, cell: bool) -> Relaxation:
    """Its `search.coordinates` are those of the minimum."""
    crystal, model = physics
    if not is_concrete(physics):
        raise ValueError(_ON_THE_HOST)
    tolerance = float(solver.density_tolerance)
    goal = Goal(cell, _FORCE_TOLERANCE * tolerance, _STRESS_TOLERANCE * tolerance, _MOST_STEPS)
    drift = optimisers.translations(free_directions(crystal, cell))[:-9, :-9]
    search = optimisers.first_search(crystal, "", None)
    try:
        result = descend(_InOneBasis(basis, drift), crystal, model, solver, {}, goal, search)
    except CalculationError as error:
        if Status.SPHERES_OVERLAP in error.status:
            raise CalculationError(_OVERLAP, error.status) from None
        raise
    if not result.converged:
        raise CalculationError(
            f"No minimum was found in {_MOST_STEPS} steps, and a force of {longest(result.forces):.1e} Ha/bohr is "
            "left: start from the result of `relax`, or raise Solver(density_tolerance=)."
        )
    return result


@eqx.filter_custom_jvp
def _coordinates(physics: Physics, numerics: Numerics, *, cell: bool) -> Array:
    return _minimum(physics, numerics[0], numerics[1], cell).search.coordinates


def _slopes(
    physics: Physics, numerics: Numerics, cell: bool, changes: list[Any]
) -> tuple[Array, list[Float[np.ndarray, "free *leaf"]], Directions]:
    """The minimum; dg/dp for each leaf that `changes`; and the move that follows from a unit change of each g."""
    basis, solver, directions = numerics
    found = _minimum(physics, basis, solver, cell)
    leaves, structure = with_gaps(physics)

    def gradient(coordinates: Array, moving: list[Array | None]) -> Float[Array, "atom+3 3"]:
        start, model = structure.unflatten(old if new is None else new for old, new in zip(leaves, moving))
        state = scf(crystal_at(start, coordinates), model, basis, solver, found.state)
        force, stress = at_constant_cutoff(state) if cell else forces_and_stress(state)
        return coordinate_gradient(physics[0], coordinates, force, stress * state.crystal.volume)

    moving = [None if change is None else leaf for leaf, change in zip(leaves, changes)]
    pull_back = jax.vjp(gradient, found.search.coordinates, moving)[1]
    rows = [jax.tree.leaves(pull_back(jnp.asarray(direction))) for direction in directions]
    require_solved(rows)
    by_coordinates, *by_leaves = map(np.array, zip(*rows))
    hessian = np.einsum("iac,jac->ij", by_coordinates, directions)
    return (
        found.search.coordinates,
        by_leaves,
        -np.tensordot(np.linalg.pinv(hessian, _SOFTEST), directions, (0, 0)),
    )


@_coordinates.def_jvp
def _coordinates_jvp(primals: Any, tangents: Any, *, cell: bool) -> tuple[Array, Array]:
    changes = with_gaps(tangents[0])[0]
    with jax.core.eval_context():  # under grad, even a constant would be traced here
        coordinates, slopes, moves = _slopes(primals[0], primals[1], cell, changes)
    parts = (
        jnp.tensordot(slope, change, slope.ndim - 1)
        for slope, change in zip(slopes, jax.tree.leaves(changes))
    )
    return coordinates, jnp.tensordot(sum(parts, jnp.zeros(len(moves))), moves, 1)


def equilibrium(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None, cell: bool = False
) -> Crystal:
    """The crystal at the nearest minimum of the free energy, with first derivatives by `model` and `crystal`.

    Unlike `relax` it keeps the one basis, and so its symmetry. A derivative costs one linear response for each
    coordinate that the symmetry leaves free. Call it outside jit.

    Args:
        crystal: the start. Its `fixed` coordinates stay. In a loop, the last result is a good one.
        model, solver: as in `scf`. The forces and the stress converge in step with the density's tolerance.
        basis: its spheres must have room at the minimum, which `clearance=0.1` gives for most starts.
        cell: whether to relax the cell too, at a constant cutoff.

    Raises:
        ValueError: under jit or vmap, for a second derivative, for a model with no energy (mBJ), or if the fixed
            coordinates break the symmetry of the basis.
        CalculationError: if a run or a response fails, spheres come to overlap, or no minimum is found.
    """
    require_matching(crystal, model, basis)
    require(model, "energy")
    basis, solver = constant((basis, solver or Solver()))
    if inside_jit() or not is_concrete((basis, solver)):
        raise ValueError(_ON_THE_HOST)
    directions = _free_directions(known_geometry(crystal, basis.reference), basis, bool(cell))
    if not len(directions):
        return crystal
    start = guard_crystal(basis, crystal)
    numerics = smoothed(basis) if cell else basis, solver, directions
    return crystal_at(start, _coordinates((start, model), numerics, cell=bool(cell)))
