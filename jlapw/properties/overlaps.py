"""Matrices between Bloch states: M_mn(k, b) = <psi_mk| e^{-ib.r} |psi_n,k+b>, and the spin.

Between the spheres M = sum c*_K theta(K + b - K') c_K', with the transform theta of the step function. In a sphere,

    e^{-ib.r} = e^{-ib.tau} 4 pi sum_LM (-i)^L j_L(b r) Y_LM(b) Y_LM(r - tau),

so its matrix between the rows takes Gaunt coefficients and radial integrals. The small component is included.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Complex, Float
from scipy.special import spherical_jn

from jlapw.numerics.harmonics import degrees, gaunt, solid_harmonics
from jlapw.numerics.spin import PAULI
from jlapw.properties.bloch_states import Bloch, Spheres

Square = Complex[np.ndarray, "band band"]
_NEGLIGIBLE = 1e-8  # of j_L at the surface


def _sphere_matrices(
    spheres: Spheres, b: Float[np.ndarray, "3"], left: int, right: int
) -> Complex[np.ndarray, "atom row row"]:
    """e^{-ib.r} for a fractional b, between the rows of two components of the spinor.

    The small component has an angular part, as grad Y_l . grad Y_l' = [l(l+1) + l'(l'+1) - L(L+1)] / 2 Y_l Y_l'.
    """
    vector = b @ spheres.reciprocal
    l = spheres.l
    function, lm = spheres.rows
    length = np.linalg.norm(vector)
    orders = np.arange(2 * l.max() + 1)
    top = int(np.flatnonzero(abs(spherical_jn(orders, length * spheres.r.max())) > _NEGLIGIBLE)[-1])
    harmonics = np.asarray(solid_harmonics(top, vector[None] / (length or 1)))[:, 0]
    table = gaunt(int(l.max()), top)
    matrices = np.zeros((len(spheres.r), len(lm), len(lm)), complex)
    for big_l in range(top + 1):
        weights = spherical_jn(big_l, length * spheres.r) * spheres.weights
        parts = (spheres.radial[left] * weights[:, None, None]) @ spheres.radial[right].mT
        radial = parts[:, :2].sum(axis=1)
        if parts.shape[1] > 1:
            radial += parts[:, 2] * ((l * (l + 1))[:, None] + l * (l + 1) - big_l * (big_l + 1)) / 2
        angular = 4 * np.pi * (-1j) ** big_l * (table @ (harmonics * (degrees(top) == big_l)))
        matrices += radial[:, function[:, None], function] * angular[np.ix_(lm, lm)]
    return matrices * np.exp(-2j * np.pi * spheres.fractional @ b)[:, None, None]


def _step_function(spheres: Spheres, reach: tuple[int, ...]) -> Complex[np.ndarray, " box"]:
    """theta(G) = delta_G0 - sum_a 4 pi R^3 / Omega j_1(GR) / GR e^{-iG.tau}, in a flat box about G = 0."""
    miller = np.indices(2 * np.array(reach) + 1).reshape(3, -1).T - reach
    lengths = np.linalg.norm(miller @ spheres.reciprocal, axis=1)
    theta = (lengths == 0).astype(complex)
    for radius in np.unique(spheres.r[:, -1]):
        x = np.maximum(lengths * radius, 1e-8)
        phases = np.exp(-2j * np.pi * miller @ spheres.fractional[spheres.r[:, -1] == radius].T).sum(axis=1)
        theta -= 4 * np.pi * radius**3 / spheres.volume * spherical_jn(1, x) / x * phases
    return theta


class Overlaps:
    """For the states of one spin. It keeps the matrices of the last few b."""

    def __init__(self, spheres: Spheres) -> None:
        self._spheres = spheres
        self._reach = np.full(3, -1)
        self._theta = np.zeros(0, complex)
        self._inside = lru_cache(32)(
            lambda b, left, right: _sphere_matrices(spheres, np.array(b), left, right)
        )

    def _between_spheres(self, left: Bloch, right: Bloch) -> Complex[np.ndarray, "spinor wave band"]:
        """theta times the waves on the right. With k' = k + b, K + b - K' is the difference of the two G."""
        needed = abs(left.miller).max(axis=0) + abs(right.miller).max(axis=0)
        if (needed > self._reach).any():
            self._reach = np.maximum(self._reach, needed + 1)
            self._theta = _step_function(self._spheres, tuple(self._reach))
        _, rows, columns = 2 * self._reach + 1
        strides = [rows * columns, columns, 1]
        return (
            self._theta[((left.miller + self._reach) @ strides)[:, None] - right.miller @ strides]
            @ right.waves
        )

    def _in_spheres(self, left: Bloch, right: Bloch, s: int, t: int) -> Complex[np.ndarray, "atom band band"]:
        b = tuple(np.round(right.point - left.point, 12).tolist())
        return left.spheres[s].conj().mT @ self._inside(b, s, t) @ right.spheres[t]

    def __call__(self, left: Bloch, right: Bloch) -> Square:
        """M, with b the difference of the two points."""
        outside = (left.waves.conj().mT @ self._between_spheres(left, right)).sum(axis=0)
        return outside + sum(self._in_spheres(left, right, s, s).sum(axis=0) for s in range(len(left.waves)))

    def spin(self, bloch: Bloch) -> Complex[np.ndarray, "3 band band"]:
        """<m| sigma |n> of spinors, along x, y and z."""
        frames = self._spheres.frames[:, None]
        local = frames.conj().mT @ PAULI[1:] @ frames
        outside = self._between_spheres(bloch, bloch)
        return np.sum(
            [
                np.multiply.outer(PAULI[1:, s, t], bloch.waves[s].conj().T @ outside[t])
                + np.tensordot(local[:, :, s, t].T, self._in_spheres(bloch, bloch, s, t), 1)
                for s, t in np.ndindex(2, 2)
            ],
            axis=0,
        )
