"""The plot of a dielectric function."""

from typing import Any, NamedTuple

import numpy as np
from ase.units import Hartree
from jaxtyping import Complex, Float

from jlapw.io.figures import distinct

_SAME = 2e-3  # relative: components that differ by less share a curve
_DRUDE_END = 1.0  # eV: a metal's divergence below it does not set the scale


class OpticalSpectrum(NamedTuple):
    energies: Float[np.ndarray, " energy"]  # hartree
    tensor: Complex[np.ndarray, "energy 3 3"]


def draw_optics(axes: Any, spectrum: OpticalSpectrum) -> None:
    energies = spectrum.energies * Hartree
    curves = {name: spectrum.tensor[:, index, index] for index, name in enumerate(("xx", "yy", "zz"))}
    curves = distinct(curves, lambda one, other: np.allclose(one, other, rtol=_SAME, atol=_SAME), " = ")
    for index, (name, values) in enumerate(curves.items()):
        axes.plot(energies, values.real, color=f"C{index}", lw=1.2, ls="--", label=f"Re ε, {name}")
        axes.plot(energies, values.imag, color=f"C{index}", lw=1.2, label=f"Im ε, {name}")
    diagonal = np.array(list(curves.values()))
    if diagonal[:, 0].real.min() < 0 and energies[0] < _DRUDE_END < energies[-1]:
        reach = 1.2 * abs(diagonal[:, energies > _DRUDE_END]).max()
        axes.set(ylim=(-reach, reach))
    axes.axhline(0, color="grey", ls=":")
    axes.set(xlim=(0, energies[-1]), xlabel="Photon energy (eV)", ylabel="Dielectric function")
    axes.legend()
