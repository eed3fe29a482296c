"""The next geometry of a relaxation: by BFGS from a model of springs, or by an optimiser of optax.

A step takes the crystal, the energy and the gradient at `search.coordinates`, and gives the search with the next ones.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jlapw.properties.lattice.relaxed import Search, longest
from jlapw.system.crystal import Crystal
from jlapw.workflows.geometry.model_hessian import spring_hessian, updated

Optimiser: TypeAlias = optax.GradientTransformation | None
Projector = Float[np.ndarray, "n n"]  # onto the free coordinates

_LONGEST_STEP = 0.25  # bohr
_ENERGY_NOISE = 1e-5  # hartree: a smaller rise of the energy does not reject a step
_KEPT_POINTS = 30  # the latest geometries and gradients, from which BFGS builds its Hessian
_STIFFNESS = 0.4  # hartree/bohr^2, of a typical bond: sets the first step of L-BFGS


def strain_length(crystal: Crystal) -> float:
    """0.6 sqrt(N) (V / N)^(1/3) for N atoms, in bohr. Strain times this is about as stiff as a displacement."""
    return float(np.sqrt(len(crystal.symbols)) * 0.6 * (crystal.volume / len(crystal.symbols)) ** (1 / 3))


def _lbfgs() -> optax.GradientTransformation:
    """With unit steps. Relaxations that were stored with it go on with it."""
    return optax.chain(optax.scale_by_lbfgs(memory_size=30), optax.scale(-1.0))


def _fresh_memory(optimiser: optax.GradientTransformation, origin: Array) -> tuple[Array, ...]:
    memory = optimiser.init(origin)
    try:
        optimiser.update(origin + 1, memory, origin)
    except TypeError as error:
        raise ValueError(
            "This optimiser needs a line search: turn it off, as in optax.lbfgs(1.0, linesearch=None)."
        ) from error
    return tuple(jax.tree.leaves(memory))


def first_search(start: Crystal, problem: str, optimiser: Optimiser) -> Search:
    origin = jnp.asarray(np.zeros((len(start.symbols) + 3, 3)))
    nothing = jnp.asarray(np.zeros((0, *origin.shape)))
    memory = (nothing, nothing) if optimiser is None else _fresh_memory(optimiser, origin)
    return Search(start, problem, origin, origin, np.inf, memory)


def is_quasi_newton(search: Search) -> bool:
    """Whether the memory holds the points and gradients of BFGS, and not the state of an optax optimiser."""
    return [np.ndim(leaf) for leaf in search.memory] == [3, 3]


def can_resume(search: Search, optimiser: Optimiser) -> bool:
    if is_quasi_newton(search):
        return optimiser is None
    return len(_fresh_memory(optimiser or _lbfgs(), search.coordinates)) == len(search.memory)


def _capped(step: np.ndarray, length: float = _LONGEST_STEP) -> np.ndarray:
    return step * min(1, length / (longest(step) + 1e-30))


def translations(free: Projector) -> Projector:
    """Onto the rigid translations that no fixed coordinate prevents."""
    atoms = len(free) // 3 - 3
    rigid = np.kron(np.arange(atoms + 3) < atoms, np.eye(3)) / np.sqrt(atoms)
    shares, directions = np.linalg.eigh(rigid @ free @ rigid.T)
    allowed = directions.T[shares > 1 - 1e-9] @ rigid
    return allowed.T @ allowed


def bfgs_step(
    search: Search, crystal: Crystal, energy: float, gradient: np.ndarray, free: Projector
) -> Search:
    """The step -B^-1 g in the free coordinates, with B the Hessian of the springs after its BFGS updates.

    If the energy rose, the step starts from the last accepted point again, with the updated B and at most half as far.
    """
    here = np.asarray(search.coordinates)
    accepted = np.asarray(search.accepted)
    past_points, past_gradients = search.memory
    points = np.concatenate([past_points, here[None]])[-_KEPT_POINTS:]
    gradients = np.concatenate([past_gradients, gradient[None]])[-_KEPT_POINTS:]
    springs = spring_hessian(crystal, strain_length(search.start))
    # A translation costs nothing, but were it soft, noise in the net force would make the crystal drift.
    springs += translations(free) * np.diag(springs)[:-9].mean()
    differences = (np.diff(each, axis=0).reshape(-1, len(free)) for each in (points, gradients))
    hessian = updated(free @ springs @ free, *differences) + np.eye(len(free)) - free

    length = _LONGEST_STEP
    if energy > search.accepted_energy + _ENERGY_NOISE:
        gradient = gradients[abs(points - accepted).max(axis=(1, 2)).argmin()]
        length = longest(here - accepted) / 2
        here = accepted
        energy = search.accepted_energy
    step = _capped(-(free @ np.linalg.solve(hessian, gradient.ravel())).reshape(-1, 3), length)
    after, before, *memory = jax.device_put((here + step, here, points, gradients))
    return Search(search.start, search.problem, after, before, energy, tuple(memory))


def optax_step(
    search: Search, optimiser: Optimiser, energy: float, gradient: Array, free: Projector
) -> Search:
    """L-BFGS is safeguarded: it goes back if the energy rose, and restarts if it points uphill."""
    here = search.coordinates
    guarded = optimiser is None
    if guarded and energy > search.accepted_energy + _ENERGY_NOISE:
        return search._replace(coordinates=(here + search.accepted) / 2)
    optimiser = _lbfgs() if optimiser is None else optimiser
    fresh = optimiser.init(here)
    memory = jax.tree.unflatten(jax.tree.structure(fresh), search.memory)
    step, memory = optimiser.update(gradient, memory, here)
    if guarded and (not here.any() or jnp.vdot(step, gradient) >= 0):
        step = -gradient / _STIFFNESS
        memory = optimiser.update(gradient, fresh, here)[1]
    step = _capped((free @ np.ravel(step)).reshape(-1, 3))
    return Search(search.start, search.problem, here + step, here, energy, tuple(jax.tree.leaves(memory)))
