"""Second derivatives: zone-centre phonons and elastic constants."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from ase.units import _amu, _me
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State, StateArrays
from jlapw.derivatives.differentiable import gradient_change, scf
from jlapw.derivatives.moves import Move, no_move
from jlapw.derivatives.watch import require_solved
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import require

_VOIGT = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)


class Phonons(NamedTuple):
    frequencies: Float[np.ndarray, " mode"]  # hbar omega in hartree, rising; negative for imaginary
    modes: Float[np.ndarray, "mode atom 3"]  # eigenvectors of the dynamical matrix
    force_constants: Float[np.ndarray, "3*atom 3*atom"]  # hartree/bohr^2


class ElasticConstants(NamedTuple):
    """d(stress)/d(strain) in Voigt's notation, in hartree/bohr^3."""

    relaxed: Float[np.ndarray, "6 6"]
    clamped: Float[np.ndarray, "6 6"]  # with the ions at fixed fractional coordinates


def _without_symmetry(crystal: Crystal, model: Model, basis: Basis, solver: Solver | None) -> State:
    """The perturbations break the symmetry, so the basis is rebuilt without it."""
    require(model, "energy")
    if basis.has_symmetry:
        basis = Basis.build(crystal, model=model, **basis.settings.keywords() | {"symmetry": False})
    return scf(crystal, model, basis, solver).check()


def _responses(state: State, moves: list[Move]) -> tuple[np.ndarray, np.ndarray]:
    """The changes of dF/d(positions) and of the stress along each move."""
    gradients, stresses = map(np.array, zip(*(_response(state, move) for move in moves)))
    require_solved(gradients)
    return gradients.reshape(len(gradients), -1), np.array([stresses[:, i, j] for i, j in _VOIGT]).T


@eqx.filter_jit
def _response(state: StateArrays, move: Move) -> tuple[Float[Array, "atom 3"], Float[Array, "3 3"]]:
    """Along `move`: the change of dF/d(positions), and that of the stress, (d virial - virial tr(strain)) / V."""
    (_, virial, _), (d_gradient, d_virial, _) = gradient_change(state, move)
    d_stress = (d_virial - virial * jnp.trace(move.deformation)) / state.crystal.volume
    return d_gradient, (d_stress + d_stress.T) / 2


def _force_constants(state: State) -> Float[np.ndarray, "3*atom 3*atom"]:
    count = state.crystal.positions.size
    steps = np.eye(count).reshape(count, -1, 3)
    moves = [no_move(state.crystal)._replace(displacements=jnp.asarray(u)) for u in steps]
    matrix, _ = _responses(state, moves)
    return (matrix + matrix.T) / 2


def phonons(crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None) -> Phonons:
    """The phonons at Gamma, by one linear response for each coordinate.

    With the force constants Phi = d2F/du du' and the masses M, they solve M^-1/2 Phi M^-1/2 e = omega^2 e. No sum rule
    is imposed, and there is no LO-TO splitting: `phonon_dispersion` has both.

    Args:
        crystal, model, solver: as in `scf`. The masses are `crystal.masses`.
        basis: it is built again without symmetry, which the displacements break.

    Returns:
        `frequencies` (hbar omega in hartree, rising; negative for imaginary ones), `modes` (the e, [mode, atom, 3]) and
            `force_constants` ([3 atom, 3 atom], in hartree/bohr^2).

    Raises:
        ValueError: if the model has no energy (mBJ).
        CalculationError: if the cycle or a response does not converge.
    """
    constants = _force_constants(_without_symmetry(crystal, model, basis, solver))
    masses = np.repeat(crystal.masses, 3) * _amu / _me
    squares, vectors = np.linalg.eigh(constants / np.sqrt(np.outer(masses, masses)))
    return Phonons(np.sign(squares) * np.sqrt(abs(squares)), vectors.T.reshape(len(masses), -1, 3), constants)


def elastic_constants(
    crystal: Crystal, model: Model, basis: Basis, solver: Solver | None = None
) -> ElasticConstants:
    """C = d(stress)/d(strain) by linear response, for a crystal whose forces vanish.

    Relaxed ions lower C by L^T Phi^-1 L / V, with L = d2F/du d(strain) and the force constants Phi.

    Args:
        crystal, model, solver: as in `scf`.
        basis: it is built again without symmetry, which the strains break.

    Returns:
        `clamped`, with the ions at fixed fractional coordinates, and `relaxed`. Each is 6 x 6 in Voigt's order (xx, yy,
            zz, yz, xz, xy), in hartree/bohr^3.

    Raises:
        ValueError: if the model has no energy (mBJ).
        CalculationError: if the cycle or a response does not converge.
    """
    state = _without_symmetry(crystal, model, basis, solver)
    atoms = len(crystal.symbols)
    strains = np.zeros((6, 3, 3))
    for strain, (i, j) in zip(strains, _VOIGT):
        strain[i, j] += 0.5
        strain[j, i] += 0.5
    moves = [no_move(state.crystal)._replace(deformation=jnp.asarray(e)) for e in strains]
    coupling, clamped = _responses(state, moves)
    if atoms == 1:
        return ElasticConstants(clamped.T, clamped.T)
    internal = np.kron(scipy.linalg.null_space(np.ones((1, atoms))), np.eye(3))  # all but rigid translations
    coupling = coupling @ internal
    constants = internal.T @ _force_constants(state) @ internal
    softening = coupling @ np.linalg.solve(constants, coupling.T) / float(crystal.volume)
    return ElasticConstants(clamped.T - softening, clamped.T)
