"""X-ray absorption and emission at a core level, of independent particles and in the dipole approximation.

For light of frequency w and polarisation e, the atom's cross section is conj(e) . T . e, with

    T_ij(w) = 4 pi^2 alpha sum_k,n,m (1 - f_n) (e_n - e_c) <c m| r_i |n> <n| r_j |c m> delta(e_n - e_c - w).

In emission, f_n (alpha w)^3 / 2 pi takes the place of 4 pi^2 alpha (1 - f_n) w, and the sum over m becomes a mean.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase.units import Hartree
from jaxtyping import Float, Inexact
from scipy.special import voigt_profile

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.basis.settings import checked_shift
from jlapw.cycle.state import State
from jlapw.numerics.advice import warn
from jlapw.properties.bands.meshes import mesh_size
from jlapw.properties.core_spectra.core_transitions import Lines, core_transitions, ground_of
from jlapw.runtime.arguments import is_concrete, number
from jlapw.system.core_hole import checked_atom, parse_level
from jlapw.system.edges import EDGES, edge_name
from jlapw.terms.catalogue import hole_in, require

SPAN = 30 / Hartree
WIDTH = 0.5 / Hartree
WIDEST_MARGIN = 0.3  # hartree, of lines beyond the span
_LEAD = 5 / Hartree  # at least, on the empty side of the edge
_LARGEST_STEP = 0.05 / Hartree
_MOST_POINTS = 20_000


@dataclasses.dataclass(frozen=True)
class CoreSpectrum:
    """What `core_spectrum` returns, in hartree and bohr.

    energies: of the photon. tensor: [energy, 3, 3], Hermitian, and complex for a magnet with spinors. In absorption it
    is a cross section in bohr^2. In emission it is the rate of one hole, for each unit of energy and of solid angle.
    onset: the photon energy of the Fermi level or the band edge. reliable_to: where the basis or the bands end.
    """

    energies: Float[np.ndarray, " energy"]
    tensor: Inexact[np.ndarray, "energy 3 3"]
    onset: float
    reliable_to: float
    name: str  # as in "Fe L3"
    emission: bool = False

    @property
    def isotropic(self) -> Float[np.ndarray, " energy"]:
        """The mean over all directions, as for a powder."""
        return np.trace(self.tensor, axis1=1, axis2=2).real / 3

    def polarised(self, polarisation: Any) -> Float[np.ndarray, " energy"]:
        """For light whose electric field is along a Cartesian vector, which is complex for circular light."""
        e = _unit("polarisation", polarisation, complex)
        return (e.conj() @ self.tensor @ e).real

    def linear_dichroism(self, axis: Any = (0, 0, 1)) -> Float[np.ndarray, " energy"]:
        """With the field along `axis`, less the mean of the fields across it."""
        return 1.5 * (self.polarised(_unit("axis", axis, float)) - self.isotropic)

    def circular_dichroism(self, beam: Any = (0, 0, 1)) -> Float[np.ndarray, " energy"]:
        """Of photons whose angular momentum is along `beam`, less those against it: along z, (x + iy) less (x - iy)."""
        if not np.iscomplexobj(self.tensor):
            raise ValueError(
                'Circular dichroism needs a magnet with spinors: use Model(relativity="spin-orbit", spin=True).'
            )
        axial = self.tensor.imag[:, [1, 2, 0], [2, 0, 1]]
        return -2 * axial @ _unit("beam", beam, float)


def _unit(name: str, vector: Any, kind: type) -> Inexact[np.ndarray, "3"]:
    values = np.asarray(vector)
    is_vector = values.shape == (3,) and np.can_cast(values.dtype, kind)
    if not is_vector or not 0 < np.linalg.norm(values) < np.inf:
        raise ValueError(
            f"{name} is {vector!r}: give a Cartesian vector that is not zero, such as (0, 0, 1)."
        )
    return values / np.linalg.norm(values)


class Broadening(NamedTuple):
    width: float  # half width of the Lorentzian at the edge
    growth: float  # of that width, with the distance from the edge
    resolution: float  # full width of the Gaussian at half its height

    @classmethod
    def checked(cls, width: Any, growth: Any, resolution: Any) -> "Broadening":
        given = cls(
            number("width (hartree)", width, 0, 1),
            number("growth", growth, 0, 0.5),
            number("resolution (hartree)", resolution, 0, 1),
        )
        if given.finest < 1e-4:
            raise ValueError(
                "The lines need a width: give width or resolution of at least 2e-4 Ha (0.006 eV)."
            )
        return given

    @property
    def finest(self) -> float:
        return float(np.hypot(self.width, self.resolution / 2))

    def margin(self, span: float) -> float:
        """How far beyond the range the lines still matter."""
        tails = 6 * (self.width + self.growth * span) + 1.5 * self.resolution
        return float(np.clip(tails, 0.05, WIDEST_MARGIN))

    def grid(self, lines: Sequence[Lines], emission: bool) -> Float[np.ndarray, " energy"]:
        """Photon energies that all these sites cover."""
        lead = max(_LEAD, 6 * self.finest)
        if emission:
            low = min(each.end for each in lines)
            high = max(each.energies.max() for each in lines) + lead
        else:
            low = min(each.onset for each in lines) - lead
            high = min(each.end for each in lines)
        step = min(_LARGEST_STEP, self.finest / 3)
        return np.linspace(max(low, 0), high, min(int((high - low) / step) + 2, _MOST_POINTS))

    def tensor(self, lines: Lines, photons: np.ndarray, emission: bool) -> Inexact[np.ndarray, "energy 3 3"]:
        """The module's T, with a Voigt profile for each delta function."""
        lines = binned(lines, self.finest / 20)
        w = lines.energies
        factors = (w / SPEED_OF_LIGHT) ** 3 / (2 * np.pi) if emission else 4 * np.pi**2 * w / SPEED_OF_LIGHT
        widths = self.width + self.growth * np.maximum((w - lines.onset) * (-1 if emission else 1), 0)
        sigma = self.resolution / np.sqrt(8 * np.log(2))
        strengths = lines.tensors.reshape(-1, 9) * factors[:, None]
        blocks = np.array_split(photons, len(photons) * len(w) // 2**22 + 1)
        parts = [voigt_profile(block[:, None] - w, sigma, widths) @ strengths for block in blocks]
        return np.concatenate(parts).reshape(-1, 3, 3)


def binned(lines: Lines, step: float) -> Lines:
    """Each line is shared between its two neighbours on a grid, which keeps its strength and its centre."""
    below, rest = np.divmod(lines.energies / step, 1)
    places, which = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
    if len(places) >= len(lines.energies):
        return lines
    tensors = np.zeros((len(places), 3, 3), lines.tensors.dtype)
    for index, share in zip(np.split(which, 2), (1 - rest, rest)):
        np.add.at(tensors, index, lines.tensors * share[:, None, None])
    return lines._replace(energies=places * step, tensors=tensors)


def summed(
    lines: Sequence[Lines], broadening: Broadening, name: str, emission: bool
) -> tuple[CoreSpectrum, list[CoreSpectrum]]:
    """The spectrum of all sites, and that of each. It warns if they go beyond what their bases describe."""
    photons = broadening.grid(lines, emission)
    parts = []
    for each in lines:
        tensor = broadening.tensor(each, photons, emission)
        limit = float(min(each.reliable_to, photons[-1]))
        parts.append(CoreSpectrum(photons, tensor, float(each.onset), limit, name, emission))
    onset = (max if emission else min)(part.onset for part in parts)
    reliable_to = min(part.reliable_to for part in parts)
    if reliable_to < photons[-1]:
        warn(
            f"The {name} spectrum is reliable only up to {(reliable_to - onset) * Hartree:.0f} eV above its edge: "
            "raise rkmax, lower rmt, or narrow the range."
        )
    total = np.sum([part.tensor for part in parts], axis=0)
    return CoreSpectrum(photons, total, onset, reliable_to, name, emission), parts


def core_spectrum(
    state: State,
    atom: int = 0,
    edge: str = "K",
    kpts: Sequence[int] | None = None,
    width: float = WIDTH,
    *,
    kshift: Sequence[float] | None = None,
    span: float = SPAN,
    growth: float = 0.0,
    resolution: float = 0.0,
    emission: bool = False,
    ground_charge: float | None = None,
) -> CoreSpectrum:
    """The X-ray absorption, or emission, of one atom at an edge, from its Dirac core states.

    The bands are solved anew in the state's potential, with local orbitals added for the whole range. For absorption,
    give a state with a `CoreHole` on that atom, in a supercell; without one, the hole's attraction is missing. An
    electron that the hole has put into the bands blocks no transition. For emission, give the ground state.

    Args:
        state: converged. Its model may have spin, spinors, U or a meta-GGA.
        atom: its index in the crystal.
        edge: "K", "L1", "L2", "L3", "M1" to "M5" or "N1" to "N5"; "L23" and the like give both edges of a shell.
        kpts, kshift: the mesh, and its shift in mesh steps. By default they are the state's.
        width: half width of the Lorentzian of the hole's lifetime, in hartree; 0.5 eV by default.
        span: how far the spectrum goes above the edge, or below it in emission, in hartree; 30 eV by default.
        growth: the half width grows by this times the distance from the edge, for the electron's own lifetime.
        resolution: full width at half height of the instrument's Gaussian, in hartree.
        emission: gives the transitions from the full bands into a hole.
        ground_charge: of the cell before it absorbed, which says how many electrons block transitions. By default a
            positive charge, up to the hole's, is that of electrons that the hole has removed.

    Returns:
        `energies` of the photon in hartree, as differences of eigenvalues, and `tensor` [energy, 3, 3]: light with
        the polarisation e has the cross section conj(e) . tensor . e, in bohr^2. It also has `isotropic`,
        `polarised(e)`, `linear_dichroism(axis)`, `circular_dichroism(beam)`, the `onset`, and `reliable_to`, the
        energy at which the basis gives out. A warning says so if that is within the range.
    """
    if not isinstance(state, State) or not is_concrete(state) or np.ndim(state.status):
        raise ValueError("core_spectrum needs one State, outside jit and grad: run the cycle first.")
    require(state.model, "local potential", "a core-level spectrum")
    atom = checked_atom(atom, state.crystal)
    edge = edge_name(edge)
    settings = state.check().basis.settings
    broadening = Broadening.checked(width, growth, resolution)
    span = number("span (hartree)", span, 0.01, 10)
    mesh = mesh_size(state, kpts), settings.kshift if kshift is None else checked_shift(kshift)
    hole = hole_in(state.model)
    level = atom, EDGES[edge].shell
    if hole is not None and float(hole.electrons) and (hole.atom, parse_level(hole.level).shell) != level:
        warn(f"The core hole is in {hole.level} of atom {hole.atom}, not at the {edge} edge of atom {atom}.")
    ground = ground_of(state, ground_charge)
    margin = broadening.margin(span)
    lines = core_transitions(state, atom, EDGES[edge], mesh, span, margin, bool(emission), ground)
    return summed([lines], broadening, f"{state.crystal.symbols[atom]} {edge}", bool(emission))[0]
