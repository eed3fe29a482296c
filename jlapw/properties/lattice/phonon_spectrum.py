"""What follows from force constants: the dispersion, the density of states and the harmonic free energy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ase.units import Hartree, _e, _hplanck, kJ, mol
from jaxtyping import Float

from jlapw.basis.kpoints import first_images
from jlapw.basis.symmetry import Group
from jlapw.numerics.advice import warn
from jlapw.properties.bands.tetrahedra import binned_density, tetrahedra

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath
    from phonopy import Phonopy

TERAHERTZ = _hplanck * 1e12 / (_e * Hartree)  # hbar omega of 1 THz, in hartree
_NOISE = 0.1  # THz: an imaginary frequency below this is no sign of an instability
_BINS = 400
Points = Float[np.ndarray, "q 3"]
Direction = Float[np.ndarray, "3"]
Frequencies = Float[np.ndarray, "q mode"]


class ThermalProperties(NamedTuple):
    """Of the harmonic vibrations of one cell, at constant volume."""

    temperatures: Float[np.ndarray, " temperature"]  # kelvin
    free_energy: Float[np.ndarray, " temperature"]  # hartree, with the zero-point energy
    entropy: Float[np.ndarray, " temperature"]  # hartree per kelvin
    heat_capacity: Float[np.ndarray, " temperature"]  # hartree per kelvin


@dataclass(frozen=True, eq=False, repr=False)
class PhononSpectrum:
    """Frequencies are hbar omega in hartree, rising; negative for imaginary."""

    phonopy: "Phonopy"  # with its force constants, in its own units: eV, angstrom and THz
    path: "BandPath"  # ASE's
    frequencies: Frequencies  # along the path
    dos_frequencies: Float[np.ndarray, " bin"]
    dos: Float[np.ndarray, " bin"]  # modes per hartree and cell
    thermal: ThermalProperties

    def frequencies_at(self, points: Points, direction: Direction | None = None) -> Frequencies:
        """At fractional wave vectors. Gamma has LO modes only if it is approached along a `direction`."""
        return frequencies_at(self.phonopy, points, direction)


def frequencies_at(phonons: "Phonopy", points: Points, direction: Direction | None = None) -> Frequencies:
    return phonons.run_qpoints(points, nac_q_direction=direction).frequencies * TERAHERTZ  # type: ignore[arg-type]


def frequencies_along(phonons: "Phonopy", path: "BandPath") -> Frequencies:
    """The limit at Gamma is taken from the side on which the path arrives, or else leaves."""
    points = path.kpts
    x = path.get_linear_kpoint_axis()[0]
    frequencies = frequencies_at(phonons, points)
    for i in np.flatnonzero(abs(points).max(axis=1) < 1e-9):
        neighbour = points[i - 1 if i == len(x) - 1 or (i and x[i] > x[i - 1]) else i + 1]
        if neighbour.any():
            frequencies[i] = frequencies_at(phonons, points[i : i + 1], neighbour)[0]
    return frequencies


def mode_density(
    phonons: "Phonopy", mesh: tuple[int, ...]
) -> tuple[Float[np.ndarray, " bin"], Float[np.ndarray, " bin"]]:
    """Frequencies and the density of states. In bins, since phonopy's samples miss flat branches."""
    rotations = phonons.primitive_symmetry.pointgroup_operations
    first = first_images(Group(rotations, np.zeros((len(rotations), 3))), mesh, (0, 0, 0))
    points = np.transpose(np.unravel_index(np.unique(first), mesh)) / mesh
    levels = frequencies_at(phonons, points - np.round(points))
    margin = 0.02 * np.ptp(levels) + _NOISE * TERAHERTZ
    bins = np.linspace(levels.min() - margin, levels.max() + margin, _BINS)
    return bins, binned_density(tetrahedra(phonons.primitive.cell, mesh, first), levels, bins)[:, 0]


def thermal_properties(
    phonons: "Phonopy", mesh: tuple[int, ...], temperatures: Float[np.ndarray, " temperature"]
) -> ThermalProperties:
    """F = sum over q and modes of hbar omega / 2 + kT ln(1 - exp(-hbar omega / kT)), and its derivatives."""
    if (lowest := phonons.run_mesh(mesh, is_gamma_center=True).frequencies.min()) < -_NOISE:
        warn(
            f"There are imaginary frequencies, up to {-lowest:.2f}i THz, which the thermal properties leave out. "
            "Unless the structure is unstable, relax it, or use a larger supercell or more k-points."
        )
    sums = phonons.run_thermal_properties(
        temperatures=temperatures, cutoff_frequency=1e-3, exclude_gamma_acoustic=True
    )
    unit = kJ / mol / Hartree  # phonopy has kJ/mol and J/K/mol
    entropy, heat_capacity = unit * np.array([sums.entropy, sums.heat_capacity]) / 1e3
    return ThermalProperties(temperatures, unit * np.array(sums.free_energy), entropy, heat_capacity)
