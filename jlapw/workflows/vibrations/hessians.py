"""Second derivatives: zone-centre phonons, elastic constants and the piezoelectric tensor."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from ase.units import _amu, _me
from jaxtyping import Float

from jlapw.basis.basis import Basis
from jlapw.basis.variants import in_subgroup
from jlapw.cycle.driver import Progress, converged_state
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State
from jlapw.cycle.validation import require_matching
from jlapw.derivatives.differentiable import gradient, gradient_change
from jlapw.derivatives.moves import Move, displaced, no_move
from jlapw.derivatives.watch import require_solved
from jlapw.potential.term import CodeTerm
from jlapw.properties.bands.metal import require_whole_bands
from jlapw.properties.topology.berry_phase import fractional_dipole, require_neutral
from jlapw.runtime.arguments import require_untraced
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.catalogue import require, terms_of
from jlapw.workflows.jobs.checkpoint import Announce, Place, checkpointed
from jlapw.workflows.jobs.problem import Problem
from jlapw.workflows.vibrations.independent_moves import (
    TO_VOIGT,
    Action,
    Rows,
    Vector,
    as_parts,
    as_vector,
    linear_response,
    plan_moves,
)

_STEP = (
    0.004  # of a unit move, for the differences of a polarisation: a strain, or `_LENGTH` times that in bohr
)
_LENGTH = 4.0  # bohr: a displacement of this length counts as much as a unit strain


class Phonons(NamedTuple):
    frequencies: Float[np.ndarray, " mode"]  # hbar omega in hartree, rising; negative for imaginary
    modes: Float[np.ndarray, "mode atom 3"]  # eigenvectors of the dynamical matrix
    force_constants: Float[np.ndarray, "3*atom 3*atom"]  # hartree/bohr^2


class ElasticConstants(NamedTuple):
    """d(stress)/d(strain) in Voigt's notation, in hartree/bohr^3."""

    relaxed: Float[np.ndarray, "6 6"]
    clamped: Float[np.ndarray, "6 6"]  # with the ions at fixed fractional coordinates


class PiezoelectricTensor(NamedTuple):
    """The proper dP/d(strain), with the strain in Voigt's notation, in e/bohr^2."""

    relaxed: Float[np.ndarray, "3 6"]
    clamped: Float[np.ndarray, "3 6"]  # with the ions at fixed fractional coordinates


class _Job(NamedTuple):
    """The arguments that the three share."""

    name: str
    crystal: Crystal
    model: Model
    basis: Basis
    solver: Solver
    progress: Progress
    announce: Announce
    checkpoint: Place


def _checked(job: _Job) -> _Job:
    """A basis with symmetry is built again, since `crystal` may have less of it than the one it was built for.

    A user's term may break it in the second derivative alone, which no check would see.
    """
    require_untraced(job.name, job[1:5], " For such derivatives, differentiate `forces` or `stress`.")
    if isinstance(job.basis, Basis) and job.basis.has_symmetry:
        build = partial(Basis.build, job.crystal, model=job.model, **job.basis.settings.keywords())
        job = job._replace(basis=build(symmetry=False) if terms_of(job.model, CodeTerm) else build())
        try:
            require_matching(job.crystal, job.model, job.basis)
        except ValueError:  # such as starting occupations of a lower symmetry
            job = job._replace(basis=build(symmetry=False))
    require_matching(job.crystal, job.model, job.basis)
    require(job.model, "energy")
    return job


def _as_move(crystal: Crystal, vector: Vector) -> Move:
    displacements, strain = as_parts(vector)
    return no_move(crystal)._replace(displacements=_LENGTH * displacements, deformation=strain)


def _slopes(
    job: _Job, wanted: Rows, respond: Callable[[State, Vector], np.ndarray]
) -> Float[np.ndarray, "m coordinate"]:
    """The derivative of a result by displacements in bohr and by Voigt's strains, within the space `wanted`.

    `respond` gives its change along one move. That transforms as a move does, and may end in a polar vector.
    """
    action = Action.of(job.basis)
    tasks = plan_moves(action, job.basis, wanted)
    moves = np.array([move for task in tasks for move in task.moves])
    problem = Problem(
        job.name, job.crystal, job.model, job.solver, job.basis, {"moves": moves.round(5) + 0.0}
    )
    names = [f"move {index + 1} of {len(moves)}" for index in range(len(moves))]
    remaining = iter(names)
    state = None
    with checkpointed(job.checkpoint, problem, job.progress, job.announce) as store:
        for index, (subgroup, own) in enumerate(tasks):
            pending = [(name, move) for move, name in zip(own, remaining) if name not in store.done]
            if not pending:
                continue
            basis = job.basis if subgroup.all() else in_subgroup(job.basis, subgroup)
            line = f"ground state with {basis.operations} symmetry operations, {len(basis.kpoints.weights)} k-points"
            state = store.run(f"group {index}", job.crystal, job.model, basis, state, line)
            for name, move in pending:
                store.announce(name)
                store.add(name, respond(state, move), keeping=[f"group {index}"])
    size = moves.shape[1]

    def images(response: np.ndarray) -> np.ndarray:
        polar = response[size:].reshape(-1, 3) @ action.rotations.swapaxes(1, 2)
        return np.hstack([action.images(response[:size]), polar.reshape(len(polar), -1)])

    slopes = linear_response(action, moves, np.array([images(store.done[name]) for name in names]))
    slopes[size - 6 : size] *= TO_VOIGT[:, None]
    return slopes * np.append(np.full(size - 6, 1 / _LENGTH), TO_VOIGT)


def _elastic_response(state: State, vector: Vector) -> Vector:
    """By linear response: the change of dF/d(positions), and that of the stress, (d virial - virial tr(strain)) / V."""
    move = _as_move(state.crystal, vector)
    value, change = jax.device_get(gradient_change(state, move))
    require_solved(change)
    d_virial = change.deformation - value.deformation * np.trace(move.deformation)
    return as_vector(change.displacements, d_virial / abs(np.linalg.det(np.asarray(state.crystal.cell))))


def _polar_response(action: Action, state: State, vector: Vector) -> Float[np.ndarray, " coordinate+3"]:
    """By central differences: the change of dF/d(positions), and that of the proper polarisation.

    That is the change of the dipole in units of the cell, which a strain alone does not carry along: Vanderbilt,
    J. Phys. Chem. Solids 61, 147 (2000).
    """
    cell = np.asarray(state.crystal.cell)
    # Symmetry confines the change to some directions, so as many of its components determine it.
    directions = action.polar_directions(vector) @ np.linalg.inv(cell)
    axes = sorted(scipy.linalg.qr(directions, pivoting=True)[2][: len(directions)].tolist())
    slopes = []
    dipoles = []
    for step in _STEP, -_STEP:
        crystal = displaced(state.crystal, _as_move(state.crystal, step * vector))
        moved = converged_state(crystal, state.model, state.basis, state.solver, state)
        slopes.append(np.asarray(gradient(moved, False)[0].displacements))
        dipoles.append(fractional_dipole(moved, state.basis.choices.kpts, axes))
    turns = np.subtract(*dipoles)
    amounts = np.linalg.solve(directions[:, axes].T, turns - np.round(turns))
    d_polarisation = amounts @ directions @ cell / abs(np.linalg.det(cell))
    return np.append(as_vector(np.subtract(*slopes), np.zeros((3, 3))), d_polarisation) / (2 * _STEP)


def _internal(atoms: int) -> Float[np.ndarray, "3*atom 3*atom-3"]:
    """All displacements but the rigid translations."""
    return np.kron(scipy.linalg.null_space(np.ones((1, atoms))), np.eye(3))


def _strains_and_internal_moves(crystal: Crystal) -> Rows:
    return scipy.linalg.block_diag(_internal(len(crystal.symbols)).T, np.eye(6))


def _relaxation(slopes: Float[np.ndarray, "m coordinate"]) -> Float[np.ndarray, "3*atom 6"]:
    """How the ions follow each strain: du = -Phi^-1 L, with L = d2F/du d(strain) and the force constants Phi."""
    count = slopes.shape[1] - 6
    internal = _internal(count // 3)
    constants = internal.T @ slopes[:count, :count] @ internal
    return (
        -internal @ np.linalg.pinv((constants + constants.T) / 2, 1e-8) @ internal.T @ slopes[:count, count:]
    )


def phonons(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    *,
    progress: Progress = False,
    announce: Announce = None,
    checkpoint: Place = None,
) -> Phonons:
    """The phonons at Gamma, by one linear response for each displacement that symmetry leaves independent.

    With the force constants Phi = d2F/du du' and the masses M, they solve M^-1/2 Phi M^-1/2 e = omega^2 e. No sum rule
    is imposed, and there is no LO-TO splitting: `phonon_dispersion` has both.

    Args:
        crystal, model, solver: as in `scf`. The masses are `crystal.masses`.
        basis: each move is solved with as much of its symmetry as the move keeps.
        progress: as in `run`. True also prints a line for each move, which `announce` gets if it is given.
        checkpoint: a JSON file that keeps each finished move, and from which the same call goes on.

    Returns:
        `frequencies` (hbar omega in hartree, rising; negative for imaginary ones), `modes` (the e, [mode, atom, 3]) and
            `force_constants` ([3 atom, 3 atom], in hartree/bohr^2).

    Raises:
        ValueError: inside jit or grad, or if the model has no energy (mBJ).
        CalculationError: if the cycle or a response does not converge.
    """
    job = _checked(_Job("phonons", crystal, model, basis, solver or Solver(), progress, announce, checkpoint))
    count = crystal.positions.size
    constants = _slopes(job, np.eye(count, count + 6), _elastic_response)[:count, :count]
    constants = (constants + constants.T) / 2
    masses = np.repeat(crystal.masses, 3) * _amu / _me
    squares, vectors = np.linalg.eigh(constants / np.sqrt(np.outer(masses, masses)))
    return Phonons(np.sign(squares) * np.sqrt(abs(squares)), vectors.T.reshape(len(masses), -1, 3), constants)


def elastic_constants(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    *,
    progress: Progress = False,
    announce: Announce = None,
    checkpoint: Place = None,
) -> ElasticConstants:
    """C = d(stress)/d(strain) by linear response, for a crystal whose forces vanish.

    Relaxed ions lower C by L^T Phi^-1 L / V, with L = d2F/du d(strain) and the force constants Phi.

    Args:
        crystal, model, basis, solver, progress, announce, checkpoint: as in `phonons`.

    Returns:
        `clamped`, with the ions at fixed fractional coordinates, and `relaxed`. Each is 6 x 6 in Voigt's order (xx, yy,
            zz, yz, xz, xy), in hartree/bohr^3.

    Raises:
        ValueError: inside jit or grad, or if the model has no energy (mBJ).
        CalculationError: if the cycle or a response does not converge.
    """
    solver = solver or Solver()
    job = _checked(_Job("elastic_constants", crystal, model, basis, solver, progress, announce, checkpoint))
    action = Action.of(job.basis)
    wanted = action.part_like(action.on_strains, _strains_and_internal_moves(crystal))
    slopes = _slopes(job, wanted, _elastic_response)
    clamped = slopes[-6:, -6:]
    return ElasticConstants(
        clamped + slopes[:-6, -6:].T @ _relaxation(slopes) / float(crystal.volume), clamped
    )


def piezoelectric_tensor(
    crystal: Crystal,
    model: Model,
    basis: Basis,
    solver: Solver | None = None,
    *,
    progress: Progress = False,
    announce: Announce = None,
    checkpoint: Place = None,
) -> PiezoelectricTensor:
    """The proper e = dP/d(strain) of an insulator whose forces vanish, from differences of Berry phases.

    Relaxed ions add (dP/du) du/d(strain). Only moves that can polarise the crystal are run, each at two sizes. If the
    symmetry forbids the effect, nothing is.

    Args:
        crystal, model, basis, solver, progress, announce, checkpoint: as in `phonons`.

    Returns:
        `clamped`, with the ions at fixed fractional coordinates, and `relaxed`. Each is 3 x 6, with the strains in
            Voigt's order (xx, yy, zz, yz, xz, xy), in e/bohr^2; that unit is 57.21 C/m^2.

    Raises:
        ValueError: inside jit or grad, for a metal, a charged cell, or a model with no energy (mBJ).
        CalculationError: if a run does not converge.
    """
    solver = solver or Solver()
    job = _checked(
        _Job("piezoelectric_tensor", crystal, model, basis, solver, progress, announce, checkpoint)
    )
    require_neutral(float(crystal.charge))
    require_whole_bands(crystal, model, job.basis.settings, "piezoelectric tensor")
    action = Action.of(job.basis)
    wanted = action.part_like(action.rotations, _strains_and_internal_moves(crystal))
    if not abs(wanted[:, -6:]).sum() > 0.1:
        return PiezoelectricTensor(np.zeros((3, 6)), np.zeros((3, 6)))
    slopes = _slopes(job, action.part_like(action.on_strains, wanted), partial(_polar_response, action))
    clamped = slopes[-3:, -6:]
    return PiezoelectricTensor(clamped + slopes[-3:, :-6] @ _relaxation(slopes), clamped)
