"""A guess at the second derivatives of the energy, and its improvement by the gradients that have been seen.

Neighbours are joined by springs, as in Lindh et al., Chem. Phys. Lett. 241, 423 (1995). A spring is stiff along its
bond and soft across it, which stands for the angles. With d the sum of the covalent radii, k = 6 (d / r)^4 / r^3
is within a factor of about four for covalent, ionic and metallic bonds. The first gradients then fix its scale.
"""

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr
from jaxtyping import Float

from jlapw.system.crystal import Crystal

Matrix = Float[np.ndarray, "n n"]
Steps = Float[np.ndarray, "step n"]

_STRENGTH = 6.0  # hartree bohr
_TRANSVERSE = 0.1  # of the stiffness along a bond
_REACH = 1.8  # times d: atoms that are farther apart have no spring
_SOFTEST = 0.004  # hartree/bohr^2, for what no spring holds
_LEAST_CURVATURE = 0.2  # Powell's usual value: one update keeps this share of the curvature along its step


def spring_hessian(crystal: Crystal, strain_length: float) -> Matrix:
    """By the displacements of the atoms, and then by the nine components of the strain times `strain_length`.

    In hartree/bohr^2. A bond b that changes by db costs k (db_along^2 + 0.1 db_across^2) / 2.
    """
    from ase.neighborlist import primitive_neighbor_list

    radii = covalent_radii[[atomic_numbers[symbol] for symbol in crystal.symbols]] / Bohr
    cell = np.asarray(crystal.cell)
    positions = np.asarray(crystal.positions)
    atoms = len(radii)
    first, second, bonds = primitive_neighbor_list("ijD", [True] * 3, cell, positions, list(_REACH * radii))
    r = np.linalg.norm(bonds, axis=1)
    d = radii[first] + radii[second]
    # Without a jump at the end of its reach, which could break a symmetry.
    stiffness = _STRENGTH / d**3 * ((d / r) ** 7 - _REACH**-7)
    along = bonds[:, :, None] * bonds[:, None] / r[:, None, None] ** 2
    springs = stiffness[:, None, None] * (along + _TRANSVERSE * (np.eye(3) - along))

    # A bond changes by u_second - u_first + bond @ strain: five rows of the coordinates. Each is listed twice.
    rows = np.column_stack([first, second, np.tile(atoms + np.arange(3), (len(r), 1))])
    shares = np.column_stack([-np.ones(len(r)), np.ones(len(r)), bonds / strain_length])
    blocks = np.zeros((atoms + 3, atoms + 3, 3, 3))
    terms = np.einsum("pa,pb,pij->pabij", shares, shares, springs / 2)
    np.add.at(blocks, (rows[:, :, None], rows[:, None]), terms)
    return blocks.swapaxes(1, 2).reshape(3 * atoms + 9, -1) + _SOFTEST * np.eye(3 * atoms + 9)


def updated(hessian: Matrix, steps: Steps, changes: Steps) -> Matrix:
    """The Hessian B, scaled to the `changes` y of the gradient over the `steps` s, and then updated by BFGS.

    The scale is the geometric mean of s.y / s.B s. Each update, the oldest first, adds y y^T / s.y - B s s^T B / s.B s.
    Powell's damping keeps B positive where the energy curves downwards: Nocedal and Wright, Numerical Optimization, 2nd
    ed., section 18.3.
    """
    expected = np.sum(steps @ hessian * steps, axis=1)
    found = np.sum(steps * changes, axis=1)
    if (usable := (expected > 0) & (found > 0)).any():
        hessian = hessian * np.clip(np.exp(np.log(found[usable] / expected[usable]).mean()), 0.1, 10)
    for step, change in zip(steps[expected > 0], changes[expected > 0]):
        predicted = hessian @ step
        curvature = step @ predicted
        if step @ change < _LEAST_CURVATURE * curvature:
            share = (1 - _LEAST_CURVATURE) * curvature / (curvature - step @ change)
            change = share * change + (1 - share) * predicted
        seen = np.outer(change, change) / (step @ change)
        hessian = hessian + seen - np.outer(predicted, predicted) / curvature
    return hessian
