"""Born effective charges and the electronic dielectric tensor.

A field lowers the symmetry, so each direction is solved in the subgroup that keeps it. The whole group then gives
the other directions: from responses t = T d, the tensor is T = <t d^T> <d d^T>^-1, with <> the group's average.
"""

import itertools
import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.symmetry import Group, cartesian
from jlapw.basis.variants import in_electric_field
from jlapw.cycle.driver import converged_state
from jlapw.cycle.solver import Solver
from jlapw.cycle.state import State, schedule_of, state_arrays
from jlapw.derivatives.polarisation import polarisation_slopes
from jlapw.derivatives.watch import require_solved
from jlapw.numerics.advice import warn
from jlapw.properties.bands.band_structure import band_gap
from jlapw.properties.bands.metal import is_metal, smallest_gap
from jlapw.runtime.arguments import as_array, is_concrete
from jlapw.runtime.modules import changed, replaced
from jlapw.system.model import FermiDirac, Model
from jlapw.terms.catalogue import require

Report = Callable[[str], object] | None
Tensors = tuple[Float[np.ndarray, "atom 3 3"], Float[np.ndarray, "3 3"]]

_SMALLEST_GAP = 2e-3  # hartree: a crystal with a smaller gap is refused as nearly a metal
_RESPONSE_TOLERANCE = 1e-3  # at least: the error of the mesh is far larger
_solved: dict[int, Tensors] = {}  # for each living state, so that the two functions share one solve


def _directions(group: Group, cell: np.ndarray) -> Iterator[Float[np.ndarray, "3"]]:
    """In units of the reciprocal cell: few, with much symmetry, whose images span space."""
    rotations = cartesian(group.point_group, cell)
    covered = np.zeros((3, 3))
    candidates = [np.array(h, float) for h in itertools.product((0, 1, -1, 2), repeat=3) if any(h)]

    def coverage(h: np.ndarray) -> np.ndarray:
        """<d d^T> of its unit vector d."""
        images = rotations @ np.linalg.solve(cell, h)
        return images.T @ images / np.sum(images**2)

    def rank(matrix: np.ndarray) -> int:
        return int(np.linalg.matrix_rank(matrix, 0.02))

    def merit(h: np.ndarray) -> int:
        return (rank(covered + coverage(h)) - rank(covered)) * len(group.keeping_field(h).rotations)

    while rank(covered) < 3:
        best = max(candidates, key=merit)
        covered += coverage(best)
        yield best


def _for_response(state: State, gap: float) -> tuple[Model, Solver]:
    """A smearing so cold that no carriers screen the field, and a tolerance no tighter than is of use.

    At a width of gap / 60, the occupations at the band edges are within about e^-30 of 0 and 1.
    """
    cold = FermiDirac(min(float(state.model.smearing.width), gap / 60))
    tolerance = as_array(max(float(state.solver.response_tolerance), _RESPONSE_TOLERANCE))
    return changed(state.model, smearing=cold), replaced(state.solver, response_tolerance=tolerance)


def _response(
    state: State, direction: Float[np.ndarray, "3"]
) -> tuple[Float[np.ndarray, "atom 3"], Float[np.ndarray, "3"]]:
    """The slopes of the cell's dipole along `direction`: in each atom's position, and in the field.

    The state has only symmetry that keeps `direction`. Its mean rotation projects onto the fields that it allows.
    """
    across = np.asarray(state.basis.symmetry.rotations).mean(axis=0) - np.outer(direction, direction)
    axes = np.vstack([direction, np.linalg.svd(across)[2][: round(np.trace(across))]])
    slopes = polarisation_slopes(state_arrays(state), schedule_of(state, derivative=True), as_array(axes))
    require_solved(slopes)
    return np.asarray(slopes[0]), np.asarray(slopes[1])


def _solve(state: State, gap: float, report: Callable[[str], object]) -> Tensors:
    """Each direction d of the field gives t = T^T d for a tensor T. So T = (sum d d^T)^-1 sum d t^T, symmetrised."""
    crystal = state.crystal
    cell = np.asarray(crystal.cell)
    group = jax.device_get(state.basis.group)
    model, solver = _for_response(state, gap)
    millers = list(_directions(group, cell))

    # The sums of d t^T for the two responses, and of d d^T.
    charges = np.zeros((len(crystal.symbols), 3, 3))
    polarisability = np.zeros((3, 3))
    covered = np.zeros((3, 3))
    lowered = None  # the state in a subgroup, which the next direction may share
    for index, miller in enumerate(millers):
        direction = np.linalg.solve(cell, miller)
        direction /= np.linalg.norm(direction)
        report(f"field {index + 1} of {len(millers)}, along {(direction.round(3) + 0.0).tolist()}")
        rotations = group.keeping_field(miller).rotations
        if lowered is None or not np.array_equal(rotations, lowered.basis.group.rotations):
            basis = in_electric_field(state.basis, tuple(miller))
            lowered = converged_state(crystal, model, basis, solver, state)
        by_position, by_field = _response(lowered, direction)
        charges += direction[:, None] * by_position[:, None]
        polarisability += np.outer(direction, by_field)
        covered += np.outer(direction, direction)

    symmetry = state.basis.symmetry
    inverse = np.linalg.inv(symmetry.tensor(jnp.asarray(covered)))
    charges = inverse @ symmetry.average(jnp.asarray(charges), lambda z, r: r @ z @ r.T, symmetry.carriers)
    susceptibility = inverse @ symmetry.tensor(jnp.asarray(polarisability)) / crystal.volume
    dielectric = np.eye(3) + 2 * np.pi * (susceptibility + susceptibility.T)  # 1 + 4 pi chi, made symmetric
    return np.asarray(charges), np.asarray(dielectric)


def _tensors(state: State, progress: Report) -> Tensors:
    if not is_concrete(state):
        raise ValueError(
            "Born charges and the dielectric tensor choose their own bases: call them outside jit and grad."
        )
    require(state.model, "velocity", "Born charges and the dielectric tensor", state.density)
    if id(state) not in _solved:
        if is_metal(state):
            raise ValueError(
                f"{state.crystal.formula} is a metal, so it screens a static field entirely and has no "
                "Born charges or dielectric tensor. Use dielectric_function, which has a Drude term."
            )
        if (gap := smallest_gap(state)) < _SMALLEST_GAP:
            raise ValueError(
                f"{state.crystal.formula} is nearly a metal: its gap of {gap:.4f} Ha is below the {_SMALLEST_GAP:g} "
                "that Born charges and the dielectric tensor need. Use dielectric_function, on a fine mesh."
            )
        _solved[id(state)] = _solve(state, float(band_gap(state)), progress or (lambda _: None))
        weakref.finalize(state, _solved.pop, id(state))
    return _solved[id(state)]


def born_charges(state: State, *, progress: Report = None) -> Float[Array, "atom 3 3"]:
    """An insulator's Born effective charges, by linear response to an electric field.

    No sum rule is imposed: what they miss of it is the error of the mesh, and a large miss gets a warning.
    `dielectric_tensor` of the same state then costs nothing more.

    Args:
        state: converged.
        progress: gets a line of text for each direction of the field.

    Returns:
        Z[a, i, j] = volume dP_i / du_aj, in units of the proton's charge.

    Raises:
        ValueError: inside jit or grad, for a metal or a gap below 0.002 hartree, for a hybrid functional, or for a term
            that reads the density matrix.
        CalculationError: if a run or a response does not converge.
    """
    charges = _tensors(state, progress)[0]
    missed = abs(charges.sum(axis=0) - float(state.crystal.charge) * np.eye(3)).max()
    if missed > 0.05 * len(charges):
        warn(f"The Born charges miss their sum rule by {missed:.2f}: use a finer k-mesh.")
    return jnp.asarray(charges)


def dielectric_tensor(state: State, *, progress: Report = None) -> Float[Array, "3 3"]:
    """An insulator's static dielectric tensor with the ions fixed, by linear response.

    It includes the local fields of Hartree, exchange and correlation. It shares its solve with `born_charges`.

    Args:
        state: converged.
        progress: gets a line of text for each direction of the field.

    Returns:
        eps_ij = delta_ij + 4 pi dP_i / dE_j, symmetric and without units.

    Raises:
        ValueError, CalculationError: as `born_charges` does.
    """
    return jnp.asarray(_tensors(state, progress)[1])
