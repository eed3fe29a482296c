"""The fit of an equation of state: Birch, Phys. Rev. 71, 809 (1947)."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.numerics.advice import warn
from jlapw.system.status import CalculationError

_UNCERTAIN = 0.05  # the relative standard error of the bulk modulus above which a fit gets a warning


class EquationOfState(NamedTuple):
    """A Birch-Murnaghan fit and its data, for one cell, in hartree and bohr."""

    volume: float
    energy: float
    bulk_modulus: float
    bulk_modulus_derivative: float
    volumes: Float[np.ndarray, " point"]
    energies: Float[np.ndarray, " point"]
    moments: Float[np.ndarray, " point"]
    kpts: tuple[int, ...]

    def fitted(self, volumes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """E = E0 + 9/16 V0 B0 x^2 (2 + (B1 - 4) x) with x = (V0 / V)^(2/3) - 1, in hartree, at volumes in bohr^3."""
        x = (self.volume / volumes) ** (2 / 3) - 1
        scale = 9 / 16 * self.volume * self.bulk_modulus
        return self.energy + scale * x**2 * (2 + (self.bulk_modulus_derivative - 4) * x)


def _curvature_error(cubic: Any, points: np.ndarray, energies: np.ndarray, x: float) -> float:
    """The standard error of E''(x), from the scatter about the fit. Four points have none."""
    powers = [cubic.basis(degree, cubic.domain) for degree in range(4)]
    design = np.array([power(points) for power in powers]).T
    by_energy = np.array([power.deriv(2)(x) for power in powers]) @ np.linalg.pinv(design)
    variance = np.sum((energies - cubic(points)) ** 2) / max(len(points) - 4, 1)
    return float(np.sqrt(variance) * np.linalg.norm(by_energy))


def birch_murnaghan(volumes: np.ndarray, energies: np.ndarray) -> tuple[float, float, float, float]:
    """(V0, E0, B0, B1). The third-order form is a cubic in x = V^(-2/3), so the fit is linear.

    At its minimum, B0 = 4/9 E'' x^(7/2) and B1 = 4 + 2/3 x E''' / E''.
    """
    points = volumes ** (-2 / 3)
    cubic: Any = np.polynomial.Polynomial.fit(points, energies, 3)
    curvature = cubic.deriv(2)
    minima = [x.real for x in cubic.deriv().roots() if x.imag == 0 and x.real > 0 and curvature(x.real) > 0]
    if not minima or not volumes.min() <= minima[0] ** -1.5 <= volumes.max():
        table = ", ".join(f"{v:.3f}: {e:.7f}" for v, e in zip(volumes, energies))
        side = "larger" if energies[volumes.argmax()] < energies[volumes.argmin()] else "smaller"
        raise CalculationError(
            f"The energy has no minimum between these volumes (bohr^3: hartree) {table}. "
            f"Start from a {side} cell, or widen the range."
        )
    x = minima[0]
    second = curvature(x)
    third = cubic.deriv(3)(x)
    if (error := _curvature_error(cubic, points, energies, x) / second) > _UNCERTAIN:
        warn(
            f"The energies scatter about the fit, so the bulk modulus is uncertain by {error:.0%}. Raise the "
            "precision or refine the k-mesh; in a magnet, look for a jump of the moments."
        )
    bulk_modulus = 4 / 9 * second * x**3.5
    derivative = 4 + 2 / 3 * x * third / second
    return float(x**-1.5), float(cubic(x)), float(bulk_modulus), float(derivative)
