"""The image of a Bloch state under an operation x -> W x + t of the crystal, with or without time reversal:

    psi'(x) = e^{-ik.t} U^H psi(W x + t),        and for the sign -1, i sigma_y times the conjugate of that.

U turns the spin. The image lies at sign k W. The coefficients are the solver's, whose rows lack each sphere's factor
e^{ik.tau}; the factor e^{-ik.t} then leaves no phase in any sphere.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jlapw.basis.symmetry import Group, cartesian
from jlapw.basis.unfolding import Operation
from jlapw.bloch.waves import Bloch, Spheres, array_module
from jlapw.numerics.products import real_times
from jlapw.numerics.spin import PAULI


def _with_sign(values: Complex[Any, "*n"], sign: Any) -> Complex[Any, "*n"]:
    """Their conjugate if the sign is -1."""
    return array_module(values, sign).where(sign > 0, values, values.conj())


def turned_waves(
    operation: Operation, sign: Any, point: Any, miller: Int[Any, "wave 3"], waves: Complex[Any, "*n wave"]
) -> tuple[Float[Any, "3"], Int[Any, "wave 3"], Complex[Any, "*n wave"]]:
    """The image's k, its Miller indices and their coefficients, without the spin part."""
    rotation = sign * operation.rotation
    phases = array_module(operation, miller).exp(2j * np.pi * (miller @ operation.translation))
    return point @ rotation, (miller[:, :, None] * rotation).sum(axis=1), _with_sign(waves * phases, sign)


def turned_rows(
    operation: Operation, sign: Any, labels: Int[np.ndarray, "2 row"], rows: Complex[Any, "n atom row band"]
) -> Complex[Any, "n atom row band"]:
    """The same in the spheres. `labels` are the radial function and the lm of each row."""
    function, lm = labels
    turn = operation.harmonics[lm][:, lm] * (function[:, None] == function)
    moved = rows[:, operation.atoms]
    return _with_sign(real_times(turn, moved) if array_module(moved) is jnp else turn @ moved, sign)


def _spin_matrix(turn: Float[np.ndarray, "3 3"]) -> Complex[np.ndarray, "2 2"]:
    """U^H = exp(i angle n . sigma / 2), of the proper part of a Cartesian rotation."""
    from scipy.spatial.transform import Rotation  # slow to import

    *vector, scalar = Rotation.from_matrix(turn * np.linalg.det(turn)).as_quat()
    return scalar * PAULI[0] + 1j * np.tensordot(vector, PAULI[1:], 1)


def image_of(bloch: Bloch, spheres: Spheres, operation: Operation, sign: int) -> Bloch:
    point, miller, waves = turned_waves(operation, sign, bloch.point, bloch.miller, bloch.waves.mT)
    rows = turned_rows(operation, sign, spheres.rows, bloch.spheres)
    if len(rows) == 1:
        return Bloch(point, miller, waves.mT, rows)
    spin = _spin_matrix(cartesian(operation.rotation[None], spheres.reference_cell)[0])
    spin = spin if sign > 0 else 1j * PAULI[2] @ spin.conj()
    in_frames = spheres.frames.conj().mT @ spin @ _with_sign(spheres.frames[operation.atoms], sign)
    einsum = array_module(rows, in_frames).einsum
    return Bloch(point, miller, einsum("st,tbg->sgb", spin, waves), einsum("ast,tarb->sarb", in_frames, rows))


def tensor_maps(group: Group, cell: np.ndarray) -> Float[np.ndarray, "op 9 9"]:
    """For each operation R, the map from a flattened tensor T to R^T T R. Time reversal transposes it."""
    rotations = cartesian(group.rotations, cell)
    maps = np.einsum("oki,olj->oijkl", rotations, rotations)
    transposed = np.full(len(maps), 0.5) if group.signs is None else 1.0 * (group.signs < 0)
    return (maps + transposed[:, None, None, None, None] * (maps.swapaxes(1, 2) - maps)).reshape(-1, 9, 9)
