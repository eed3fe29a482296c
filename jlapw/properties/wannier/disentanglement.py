"""The smoothest subspace of entangled bands, with a frozen window whose edges are soft.

Souza, Marzari and Vanderbilt, Phys. Rev. B 65, 035109 (2001), minimise the invariant spread: the projector P(k) is that
on the leading eigenvectors of Z(k) = sum_b w_b M(k, b) P(k + b) M(k, b)^H. Their window keeps a state whole up to its
edge and sets it free beyond, so the subspace jumps there, and interpolated bands ring however fine the mesh is.
Here a state outside the window costs lambda(e) (1 - P_nn), which adds lambda to the diagonal of Z. It falls
continuously from infinity at the edge to zero.
"""

import numpy as np
from jaxtyping import Complex, Float, Int

_FADE = 0.45  # hartree from the window, at which lambda ends
_COST = 8.0  # bohr^2: the scale of lambda
# In hartree: the first guess takes less of high bands, on which a confined orbital has most weight.
_DAMPING = 0.22
_MIXING = 0.8
_STEPS = 30


def smooth_projections(
    projections: Complex[np.ndarray, "k band function"],
    overlaps: Complex[np.ndarray, "k neighbour band band"],
    neighbours: Int[np.ndarray, "k neighbour"],
    weights: Float[np.ndarray, " neighbour"],
    levels: Float[np.ndarray, "k band"],
    shares: Float[np.ndarray, "k band"],
    frozen: tuple[float, float],
) -> Complex[np.ndarray, "k band function"]:
    """The part of the projections in that subspace. A state that they describe badly, by `shares`, costs less."""
    count = projections.shape[-1]
    low, high = frozen
    x = np.maximum(low - levels, levels - high) / _FADE
    outside = np.clip(x, 1e-6, 1)
    cost = _COST * np.where(x <= 0, 1e7, shares**2 * (1 - outside) ** 2 / outside)
    penalty = cost[:, None] * np.eye(levels.shape[1])

    damping = 1 - np.tanh((levels - high) / (2 * _DAMPING))
    vectors = np.linalg.svd(projections * damping[..., None], full_matrices=False)[0]
    z = weights.sum() * vectors @ vectors.conj().mT
    for _ in range(_STEPS):
        vectors = np.linalg.eigh(z + penalty)[1][..., -count:]
        z *= 1 - _MIXING
        for neighbour, weight in enumerate(weights):
            carried = overlaps[:, neighbour] @ vectors[neighbours[:, neighbour]]
            z += _MIXING * weight * carried @ carried.conj().mT
    return vectors @ (vectors.conj().mT @ projections)
