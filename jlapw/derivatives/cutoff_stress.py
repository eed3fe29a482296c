"""The part of the stress that comes from holding the cutoff constant.

At fixed G vectors a strain takes the cutoff along. With the smooth cutoff of `basis/smooth_cutoff.py` held in place
instead, each wave's penalty p changes, and by Hellmann and Feynman

    dF/d(deformation) gains sum_kG w_k (C F C^H)_GG dp_G/d(deformation).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.smooth_cutoff import reciprocal_cell, wave_penalties
from jlapw.cycle.state import StateArrays, last_solution
from jlapw.density.occupations import state_weights
from jlapw.numerics.linear import nan_unless
from jlapw.runtime.programs import Program


@Program
def cutoff_stress(state: StateArrays) -> Float[Array, "3 3"]:
    """That sum over the volume, for a state in a `smoothed` basis."""
    basis = state.basis
    cell = state.crystal.cell
    vectors, _, occupation = last_solution(state).bands
    waves = vectors[:, :, : basis.nspinor * basis.kpoints.mask.shape[1], : basis.bands]
    squares = jnp.sum((waves @ occupation * waves.conj()).real, axis=(0, 3))
    electrons = squares.reshape(*basis.kpoints.mask.shape, -1).sum(axis=2) * state_weights(
        basis, len(vectors)
    )
    to_reference = cell.T @ reciprocal_cell(basis.reference.cell) / (2 * np.pi)

    def penalty(deformation: Float[Array, "3 3"]) -> Float[Array, ""]:
        reciprocal = reciprocal_cell(cell + cell @ deformation) @ to_reference
        return jnp.sum(electrons * wave_penalties(basis, basis.kpoints, reciprocal))

    virial = basis.symmetry.tensor(jax.grad(penalty)(jnp.zeros((3, 3))))
    return nan_unless(state.converged, (virial + virial.T) / (2 * state.crystal.volume))
