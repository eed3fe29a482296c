"""Matrices between Bloch states: M_mn(k, b) = <psi_mk| e^{-ib.r} |psi_n,k+b>, and the spin.

Between the spheres M = sum c*_K theta(K + b - K') c_K', with the transform theta of the step function. In a sphere,

    e^{-ib.r} = e^{-ib.tau} 4 pi sum_LM (-i)^L j_L(b r) Y_LM(b) Y_LM(r - tau),

so its matrix between the rows takes Gaunt coefficients and radial integrals. The small component is included.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from jaxtyping import Complex
from scipy.special import spherical_jn

from jlapw.bloch.waves import Bloch, Spheres, array_module
from jlapw.numerics.harmonics import degrees, gaunt, solid_harmonics
from jlapw.numerics.spin import PAULI

Square = Complex[Any, "band band"]
_NEGLIGIBLE = 1e-8  # of j_L at the surface
_BESSEL_TERMS = 32


def _reduced_bessel(l: int, squares: Any) -> Any:
    """j_l(x) / x^l = sum_n (-x^2 / 2)^n / (n! (2l + 2n + 1)!!), from x^2. It is smooth at zero, and good to x = 12."""
    n = np.arange(1, _BESSEL_TERMS)
    series = np.cumprod([1 / np.prod(np.arange(1.0, 2 * l + 2, 2)), *(-0.5 / (n * (2 * l + 2 * n + 1)))])
    return array_module(squares).polyval(series[::-1], squares)


def _sphere_matrices(
    spheres: Spheres, b: tuple[float, ...], left: int, right: int
) -> Complex[Any, "atom row row"]:
    """e^{-ib.r} for a fractional b, between the rows of two components of the spinor.

    The small component has an angular part, as grad Y_l . grad Y_l' = [l(l+1) + l'(l'+1) - L(L+1)] / 2 Y_l Y_l'.
    """
    vector = np.array(b) @ spheres.reciprocal
    l = spheres.l
    function, lm = spheres.rows
    farthest = 2 * np.pi * np.linalg.norm(np.linalg.solve(spheres.reference_cell, b)) * spheres.r.max()
    top = int(np.flatnonzero(abs(spherical_jn(np.arange(2 * l.max() + 1), farthest)) > _NEGLIGIBLE)[-1])
    harmonics = solid_harmonics(top, vector[None])[:, 0]
    table = gaunt(int(l.max()), top)
    matrices: Any = 0
    for big_l in range(top + 1):
        weights = _reduced_bessel(big_l, vector @ vector * spheres.r**2) * spheres.r**big_l * spheres.weights
        parts = (spheres.radial[left] * weights[:, None, None]) @ spheres.radial[right].mT
        radial = parts[:, :2].sum(axis=1)
        if parts.shape[1] > 1:
            radial += parts[:, 2] * ((l * (l + 1))[:, None] + l * (l + 1) - big_l * (big_l + 1)) / 2
        angular = 4 * np.pi * (-1j) ** big_l * (table @ (harmonics * (degrees(top) == big_l)))
        matrices += radial[:, function[:, None], function] * angular[np.ix_(lm, lm)]
    return matrices * array_module(spheres).exp(-2j * np.pi * spheres.fractional @ np.array(b))[:, None, None]


def _step_function(spheres: Spheres, reach: tuple[int, ...]) -> Complex[Any, " box"]:
    """theta(G) = delta_G0 - sum_a 4 pi R^3 / Omega j_1(GR) / GR e^{-iG.tau}, in a flat box about G = 0."""
    xp = array_module(spheres)
    miller = np.indices(2 * np.array(reach) + 1).reshape(3, -1).T - reach
    is_zero = abs(miller).sum(axis=1) == 0
    lengths = xp.linalg.norm((miller + is_zero[:, None]) @ spheres.reciprocal, axis=1)
    theta = is_zero + 0j
    for radius in np.unique(spheres.r[:, -1]):
        x = lengths * radius
        ball = xp.where(is_zero, 1 / 3, (xp.sin(x) - x * xp.cos(x)) / x**3)
        phases = xp.exp(-2j * np.pi * miller @ spheres.fractional[spheres.r[:, -1] == radius].T).sum(axis=1)
        theta = theta - 4 * np.pi * radius**3 / spheres.volume * ball * phases
    return theta


class Overlaps:
    """For the states of one spin. It keeps the matrices of the last few b."""

    def __init__(self, spheres: Spheres) -> None:
        self._spheres = spheres
        self._reach = np.full(3, -1)
        self._theta = np.zeros(0, complex)
        self._inside = lru_cache(32)(partial(_sphere_matrices, spheres))

    def _between_spheres(self, left: Bloch, right: Bloch) -> Complex[Any, "spinor wave band"]:
        """theta times the waves on the right. With k' = k + b, K + b - K' is the difference of the two G."""
        needed = abs(left.miller).max(axis=0) + abs(right.miller).max(axis=0)
        if (needed > self._reach).any():
            self._reach = np.maximum(self._reach, needed + 1)
            self._theta = _step_function(self._spheres, tuple(self._reach))
        _, rows, columns = 2 * self._reach + 1
        strides = [rows * columns, columns, 1]
        places = ((left.miller + self._reach) @ strides)[:, None] - right.miller @ strides
        return self._theta[places] @ right.waves

    def _in_spheres(self, left: Bloch, right: Bloch, s: int, t: int) -> Complex[Any, "atom band band"]:
        b = tuple(np.round(right.point - left.point, 12).tolist())
        return left.spheres[s].conj().mT @ self._inside(b, s, t) @ right.spheres[t]

    def __call__(self, left: Bloch, right: Bloch) -> Square:
        """M, with b the difference of the two points."""
        outside = (left.waves.conj().mT @ self._between_spheres(left, right)).sum(axis=0)
        return outside + sum(self._in_spheres(left, right, s, s).sum(axis=0) for s in range(len(left.waves)))

    def spin(self, bloch: Bloch) -> Complex[Any, "3 band band"]:
        """<m| sigma |n> of spinors, along x, y and z."""
        frames = self._spheres.frames[:, None]
        local = frames.conj().mT @ PAULI[1:] @ frames
        outside = self._between_spheres(bloch, bloch)
        tensordot = array_module(bloch).tensordot
        return sum(
            tensordot(PAULI[1:, s, t], bloch.waves[s].conj().T @ outside[t], 0)
            + tensordot(local[:, :, s, t].T, self._in_spheres(bloch, bloch, s, t), 1)
            for s, t in np.ndindex(2, 2)
        )
