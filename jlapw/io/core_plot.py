"""The plot of an X-ray spectrum."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Bohr, Hartree, _aut

from jlapw.io.figures import Curves, distinct, drawn
from jlapw.properties.core_spectra.core_spectrum import CoreSpectrum

_SAME = 2e-3  # of the highest peak: components that differ by less share a curve
_MEGABARN = 100 * Bohr**2  # in one bohr^2
_PER_EV_AND_SECOND = 1 / (Hartree * _aut)


def scale_of(spectrum: CoreSpectrum) -> float:
    """To megabarn, or for emission to photons per second, eV and steradian."""
    return _PER_EV_AND_SECOND if spectrum.emission else _MEGABARN


def strongest_beam(spectrum: CoreSpectrum) -> np.ndarray | None:
    """The direction with the most circular dichroism, if there is any. Its largest component is positive."""
    if not np.iscomplexobj(spectrum.tensor):
        return None
    curves = np.array([spectrum.circular_dichroism(axis) for axis in np.eye(3)])
    if abs(curves).max() < 1e-6 * spectrum.isotropic.max():
        return None
    beam = np.linalg.eigh(curves @ curves.T)[1][:, -1]
    return beam * np.sign(beam[abs(beam).argmax()])


def _polarisations(spectrum: CoreSpectrum) -> Curves:
    curves = {name: spectrum.polarised(axis) for name, axis in zip("xyz", np.eye(3))}
    curves = distinct(curves, lambda one, other: abs(one - other).max() < _SAME * one.max(), ", ")
    return curves if len(curves) > 1 else {}


def draw_core_spectrum(
    axes: Any, spectrum: CoreSpectrum, parts: Mapping[str, CoreSpectrum] | None = None
) -> None:
    """`parts` are those of single sites."""
    energies = spectrum.energies * Hartree
    scale = scale_of(spectrum)
    axes.plot(energies, scale * spectrum.isotropic, color="black", lw=1.6, label=f"{spectrum.name}, powder")
    for name, values in _polarisations(spectrum).items():
        axes.plot(energies, scale * values, lw=1, label=f"field along {name}")
    for name, part in (parts or {}).items():
        axes.plot(energies, scale * part.isotropic, lw=1, ls="--", label=name)
    if (beam := strongest_beam(spectrum)) is not None:
        label = f"σ₊ − σ₋, beam along ({', '.join(f'{x:g}' for x in beam.round(2) + 0.0)})"
        axes.plot(energies, scale * spectrum.circular_dichroism(beam), color="crimson", lw=1.2, label=label)
    if spectrum.reliable_to < spectrum.energies[-1]:
        axes.axvspan(spectrum.reliable_to * Hartree, energies[-1], color="0.9", label="beyond the basis")
    axes.axhline(0, color="grey", ls=":")
    quantity = "Emission rate (1 / s eV sr)" if spectrum.emission else "Cross section (Mb per atom)"
    axes.set(xlim=(energies[0], energies[-1]), xlabel="Photon energy (eV)", ylabel=quantity)
    axes.legend()


def write_core_plot(
    path: Path, spectrum: CoreSpectrum, parts: Mapping[str, CoreSpectrum], title: str, overwrite: bool
) -> None:
    drawn(lambda axes: draw_core_spectrum(axes, spectrum, parts), title, path, overwrite)
