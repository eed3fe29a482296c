"""The lines of an X-ray edge: bands on a mesh, in a basis that reaches the empty states, and their dipoles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase.units import Hartree
from jaxtyping import Float, Inexact

from jlapw.atom.elements import configuration
from jlapw.basis.basis import Basis, BasisArrays, basis_arrays
from jlapw.basis.species import Core
from jlapw.basis.variants import on_mesh
from jlapw.bloch.eigenstates import ROUGH
from jlapw.cycle.state import (
    State,
    StateArrays,
    has_rigid_field,
    last_solution,
    schedule_of,
    state_arrays,
    with_carry,
)
from jlapw.hamiltonian.radial_functions import RadialFunctions, radial_functions
from jlapw.numerics.advice import warn
from jlapw.potential.geometry import Geometry
from jlapw.properties.bands.band_structure import electron_count
from jlapw.properties.bands.fixed_moment import NEGLIGIBLE_FIELD, fermi_seas, without_field
from jlapw.properties.bands.meshes import fermi_level_of
from jlapw.properties.bands.metal import filled_bands
from jlapw.properties.bands.states import solve_in
from jlapw.properties.core_spectra.core_dipoles import Absorber, Dipoles, absorber, core_dipoles, edge_states
from jlapw.properties.core_spectra.high_orbitals import with_high_orbitals
from jlapw.runtime.arguments import number
from jlapw.runtime.programs import Program
from jlapw.system.core_hole import Level, core_moment
from jlapw.system.crystal import added_protons
from jlapw.system.model import Model, Smearing
from jlapw.terms.catalogue import fixed_moment, hole_in, terms_of

_USABLE_CUTOFF = 0.75  # of K_max: the fastest electron that the plane waves describe
_WIDEST_PAIR = 1.0  # hartree, between two edges that make one spectrum


class Lines(NamedTuple):
    """Transitions, by photon energy in hartree."""

    energies: Float[np.ndarray, " line"]
    # |<band| r |core>|^2, times the weight of k and how empty the band is; in emission, how full
    tensors: Inexact[np.ndarray, "line 3 3"]
    onset: float  # to the lowest empty state or the Fermi level; in emission, from the highest full one
    end: float  # of the range that was asked for
    reliable_to: float
    core_level: float  # the mean eigenvalue of the edge's states

    def shifted(self, shift: float) -> "Lines":
        moved = {name: getattr(self, name) + shift for name in ("energies", "onset", "end", "reliable_to")}
        return self._replace(**moved, core_level=self.core_level - shift)


class _Filling(NamedTuple):
    occupations: Float[np.ndarray, "spin k band"]
    highest_full: float
    lowest_empty: float


class Ground(NamedTuple):
    """The cell before it absorbs. Its valence electrons block transitions; the one from the core does not."""

    charge: float
    moment: Any  # the fixed total moment, or None


def ground_of(state: State, charge: float | None = None) -> Ground:
    """Without its `charge`, a positive charge of the state counts as electrons of the hole that have left the cell."""
    hole = hole_in(state.model)
    own = float(state.crystal.charge)
    missing = 0.0 if hole is None else float(hole.electrons)
    if charge is not None:
        removed = own - number("ground_charge", charge, own - missing - 1e-9, own + 1e-9)
    else:
        removed = float(np.clip(own, 0, missing))
        if missing and removed != own:
            warn(
                f"The cell is taken to have had the charge {own - removed:g} before it absorbed: give core_spectrum "
                "ground_charge, or let `jlapw xas` place the hole."
            )
    moment = fixed_moment(state.model)
    if moment is not None and hole is not None and removed:  # they took their spin along
        moment = np.asarray(moment) - float(core_moment(hole)) * removed / missing
    return Ground(own - removed, moment)


def _filled_sea(
    smearing: Smearing, levels: Float[np.ndarray, "spin k band"], weights: np.ndarray, count: float
) -> _Filling:
    """With a gap on this mesh the bands are full or empty, whatever the smearing."""
    if (filled := filled_bands(levels, count)) is not None:
        full = np.broadcast_to(np.arange(levels.shape[-1]) < filled[:, None, None], levels.shape)
        return _Filling(1.0 * full, levels[full].max(initial=-np.inf), levels[~full].min(initial=np.inf))
    fermi = fermi_level_of(smearing, levels, weights[:, None], count)
    return _Filling(np.asarray(smearing.occupation((levels - fermi) / float(smearing.width))), fermi, fermi)


def _filling(
    state: State, ground: Ground, levels: Float[np.ndarray, "spin k band"], weights: np.ndarray
) -> _Filling:
    electrons = state.basis.valence_electrons + added_protons(state.crystal) - ground.charge
    count = electrons / state.basis.capacity(len(levels))
    seas = fermi_seas(levels, count, float(ground.moment) if has_rigid_field(state) else None)
    occupations, full, empty = zip(*(_filled_sea(state.model.smearing, own, weights, n) for own, n in seas))
    return _Filling(np.concatenate(occupations), max(full), min(empty))


def _warn_of_spinor_field(state: State) -> None:
    """It moves spinors by no constant, and so cannot be taken out of their energies."""
    if fixed_moment(state.model) is None or has_rigid_field(state):
        return
    if (field := float(np.linalg.norm(state.constraining_fields, axis=1).min())) > NEGLIGIBLE_FIELD:
        warn(
            f"The field that holds total_moment moves the lines of spinors by up to {field * Hartree:.2f} eV: leave "
            "the moment free, or use states of one spin."
        )


def _mean_potential(state: State) -> float:
    """Between the spheres."""
    radii = np.asarray(state.basis.tables.radius)[np.asarray(state.basis.kinds)]
    between = abs(np.linalg.det(np.asarray(state.crystal.cell))) - 4 * np.pi / 3 * np.sum(radii**3)
    return float(np.asarray(last_solution(state).potential.waves)[:2, 0, 0].mean() / between)


def _band_count(state: State, fermi: float, top: float) -> int:
    """The full bands, what open d and f shells lack, and the free electron's states from there up to `top`."""
    volume = abs(np.linalg.det(np.asarray(state.crystal.cell)))
    bottom = _mean_potential(state)
    low, high = (volume * (2 * max(energy - bottom, 0)) ** 1.5 / (6 * np.pi**2) for energy in (fermi, top))
    shells = (each for symbol in state.crystal.symbols for each in configuration(symbol).items())
    lacking = sum(shell.capacity - electrons for shell, electrons in shells if shell.l >= 2)
    count = (electron_count(state) + lacking) / 2 + high - low
    return max(state.basis.bands, state.basis.nspinor * int(count + 2 * np.sqrt(count) + 2))


@Program
def _in_new_basis(state: StateArrays, basis: BasisArrays, site: Absorber) -> tuple[RadialFunctions, Dipoles]:
    """The radial functions of a basis with more local orbitals, and their dipoles with the core."""
    model = state.model
    potential = last_solution(state).potential
    geometry = Geometry(state.crystal, basis, schedule_of(state))
    density = last_solution(state).input_density
    radial = radial_functions(geometry, model.inverse_c, potential, density, terms_of(model))
    return radial, core_dipoles(geometry, model, potential, radial, site, terms_of(model))


def _on_all_points(state: State, basis: Basis, atom: int, core: Core) -> tuple[np.ndarray, ...]:
    """The bands, their dipole tensors [spin, k, band, level, 3, 3] and the core levels."""
    arrays = basis_arrays(basis)
    radial, dipoles = _in_new_basis(state_arrays(state), arrays, absorber(basis, atom, core))
    state = with_carry(state, solution=last_solution(state)._replace(radial=radial))
    return *solve_in(state, arrays, dipoles, ROUGH), np.asarray(dipoles.levels)


def edge_splitting(core: Core, level: Level, model: Model) -> float:
    """Between the two j of a shell, in the free atom."""
    splitting = float(np.ptp(core.energy[int(model.inverse_c > 0)]))
    if splitting > _WIDEST_PAIR:
        raise ValueError(
            f"The two edges of {level} lie {splitting * Hartree:.0f} eV apart: ask for one at a time."
        )
    return splitting


def core_transitions(
    state: State,
    atom: int,
    level: Level,
    mesh: tuple[Sequence[int], Sequence[float]],
    span: float,
    margin: float,
    emission: bool,
    ground: Ground | None = None,
) -> Lines:
    """Those within `span` of the edge, and within `margin` more for the tails of the broadening.

    `mesh` is the number of k-points along each axis, and their shift.
    """
    core = edge_states(state.basis, atom, level)
    splitting = edge_splitting(core, level, state.model)
    ground = ground or ground_of(state)
    _warn_of_spinor_field(state)
    own = _filling(state, ground, without_field(state), np.asarray(state.kweights))
    settings = state.basis.settings._replace(kpts=tuple(mesh[0]), kshift=tuple(mesh[1]))
    top = own.lowest_empty
    reach = np.inf
    most = state.basis.bands
    if not emission:
        top += span + splitting + margin
        elements, reach = with_high_orbitals(state, atom, own.lowest_empty, top)
        reach = min(reach, _mean_potential(state) + (_USABLE_CUTOFF * settings.k_max) ** 2 / 2)
        most = max(most, state.basis.size // 2)
        bands = min(_band_count(state, own.highest_full, top), most)
        settings = settings._replace(elements=elements, bands=bands)

    while True:
        basis = on_mesh(state.basis, settings)
        levels, tensors, core_levels = _on_all_points(state, basis, atom, core)
        levels = without_field(state, levels)
        weights = np.asarray(basis.kpoints.weights)
        filling = _filling(state, ground, levels, weights)
        complete = levels[..., -1].min()
        needed = min(top, filling.lowest_empty + span + splitting + margin / 2)
        if emission or complete >= needed or settings.bands >= most:
            break
        more = _band_count(state, complete, top) - _band_count(state, top, top) + 2 + settings.bands // 8
        settings = settings._replace(bands=min(settings.bands + more + more % 2, most))

    # A level that the last band cuts may lack some of its states.
    kept = levels < min(top if not emission else np.inf, complete - 1e-4)
    shares = (filling.occupations if emission else 1 - filling.occupations) * weights[:, None]
    kept &= shares > 1e-12
    shares *= basis.capacity(len(levels)) / (level.capacity if emission else 1)
    tensors = (tensors[kept] * shares[kept][:, None, None, None]).reshape(-1, 3, 3)
    energies = (levels[kept][:, None] - core_levels).ravel()
    shallowest = float(core_levels.max())
    if emission:
        onset = filling.highest_full - shallowest
        end = onset - span
        reliable_to = np.inf
    else:
        onset = filling.lowest_empty - shallowest
        end = onset + span + splitting
        reliable_to = min(reach, complete, top) - shallowest
    is_magnetic = basis.spinors in ("axial", "free")
    mean = float(np.average(core_levels, weights=core.occupation))
    return Lines(energies, tensors if is_magnetic else tensors.real, onset, end, reliable_to, mean)
