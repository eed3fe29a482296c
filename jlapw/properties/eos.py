"""The equation of state, with the radii and the k-mesh held fixed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.basis.basis import common_bases
from jlapw.cycle.driver import Progress, run
from jlapw.cycle.solver import Solver
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import CalculationError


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
        x = (self.volume / volumes) ** (2 / 3) - 1
        return self.energy + 9 / 16 * self.volume * self.bulk_modulus * x**2 * (
            2 + (self.bulk_modulus_derivative - 4) * x
        )


def birch_murnaghan(volumes: np.ndarray, energies: np.ndarray) -> tuple[float, float, float, float]:
    """(V0, E0, B0, B1). The third-order form is a cubic in x = V^(-2/3), so the fit is linear."""
    cubic: Any = np.polynomial.Polynomial.fit(volumes ** (-2 / 3), energies, 3)
    minima = [
        x.real for x in cubic.deriv().roots() if x.imag == 0 and x.real > 0 and cubic.deriv(2)(x.real) > 0
    ]
    if not minima or not volumes.min() <= minima[0] ** -1.5 <= volumes.max():
        table = ", ".join(f"{v:.3f}: {e:.7f}" for v, e in zip(volumes, energies))
        side = "larger" if energies[volumes.argmax()] < energies[volumes.argmin()] else "smaller"
        raise CalculationError(
            f"The energy has no minimum between these volumes (bohr^3: hartree) {table}. "
            f"Start from a {side} cell, or widen the range."
        )
    x = minima[0]
    second, third = cubic.deriv(2)(x), cubic.deriv(3)(x)
    return (
        float(x**-1.5),
        float(cubic(x)),
        float(4 / 9 * second * x**3.5),
        float(4 + 2 / 3 * x * third / second),
    )


def equation_of_state(
    crystal: Crystal,
    model: Model,
    solver: Solver | None = None,
    *,
    scales: Sequence[float] = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06),
    progress: Progress = False,
    **keywords: Any,
) -> EquationOfState:
    """E(V) at `scales` times the crystal's volume. `keywords` go to `Basis.build` at the smallest volume.

    Every volume has the same cutoff, which leaves less basis-set error than the same G vectors would.
    """
    ordered = np.unique(np.asarray(scales, dtype=float))
    if len(ordered) < 4 or not ordered[0] > 0 or not np.isfinite(ordered).all():
        raise ValueError(f"scales is {scales!r}: give at least four different positive ratios of the volume.")
    if ordered[-1] > 1.5 * ordered[0]:
        raise ValueError(
            "The largest volume is over 1.5 times the smallest, too wide for one basis: split the range."
        )
    crystals = [crystal.strained((scale ** (1 / 3) - 1) * np.eye(3)) for scale in ordered]
    bases, state, results = common_bases(crystals, **keywords), None, np.zeros((2, len(ordered)))
    # A moment that has collapsed under pressure would not come back, so magnets start from the largest volume.
    for index in range(len(ordered))[:: -1 if model.spin else 1]:
        state = run(crystals[index], model, bases[index], solver, state, progress=progress).check()
        results[:, index] = state.free_energy, state.moment
    volumes, (energies, moments) = np.array([float(each.volume) for each in crystals]), results
    return EquationOfState(
        *birch_murnaghan(volumes, energies), volumes, energies, moments, bases[0].settings.kpts
    )
