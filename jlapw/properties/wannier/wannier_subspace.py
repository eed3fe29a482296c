"""What Wannier90 must be told of one spin: which bands, which projections, and which states to keep as they are.

A group of bands that gaps set apart gets as many functions, from `scdm.py`. Entangled bands get atomic orbitals.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jlapw.atom.elements import Shell
from jlapw.bloch.waves import Bloch
from jlapw.cycle.state import State
from jlapw.numerics.advice import warn
from jlapw.properties.bands.metal import NO_GAP, filled_bands, filled_counts
from jlapw.properties.bands.states import BlochStates
from jlapw.properties.topology.wilson_loops import gap_around
from jlapw.properties.wannier.atomic_orbitals import (
    Orbital,
    Projector,
    outer_shells,
    shell_orbitals,
    shell_weights,
)
from jlapw.properties.wannier.scdm import Columns

Indices = Int[np.ndarray, " band"]
Window = tuple[float, float]  # hartree
_WIDE_GAP = 0.005  # hartree: bands on its two sides are not expected to cross between the points of a mesh
_SEMICORE_WEIGHT = 0.3  # on semicore shells, above which a band is one of them
_DESCRIBED = 0.5  # of a state's charge in the spheres, that the orbitals must hold
_FROZEN_ABOVE = 0.075  # hartree (2 eV), above the Fermi level or the bottom of the conduction band
_SIMPLE_METALS = {"Li", "Be", "Na", "Mg", "Al", "Ga", "In", "Sn", "Tl", "Pb"}
_MARGIN = 2e-4  # hartree, between the frozen window and a state that must stay out of it


class Trial(NamedTuple):
    """A projection, as Wannier90 names it. It uses the centre to choose the branch of each phase."""

    centre: Float[np.ndarray, "3"]  # fractional
    l: int
    mr: int
    spin: int  # of a spinor


class Subspace(NamedTuple):
    bands: Indices
    trials: list[Trial]
    project: Callable[[Bloch], Complex[np.ndarray, "band function"]]  # of a state with these bands alone
    frozen: Window | None = None
    shares: Float[np.ndarray, "k band"] | None = None  # see `Projector.shares`


def _default_shells(symbol: str) -> list[Shell]:
    """Nearly free electrons need d orbitals too: with them aluminium's bands interpolate ten times better."""
    outer = outer_shells(symbol)
    return outer + [Shell(max(outer[0].n, 3), 2)] * (symbol in _SIMPLE_METALS)


def _filled(levels: Float[np.ndarray, "k band"], state: State) -> int:
    """The bands that hold any electrons."""
    return int(np.sum(levels.min(axis=0) < float(state.fermi_energy)))


def _bands_to_solve(state: State, orbitals: Sequence[Orbital] | None, bands: Indices | None) -> int:
    """Enough for any choice below, and one more, which shows whether a gap follows."""
    if bands is not None:
        return int(bands.max()) + 2
    outer = sum(2 * shell.l + 1 for symbol in state.crystal.symbols for shell in _default_shells(symbol))
    functions = state.basis.nspinor * (outer if orbitals is None else len(orbitals))
    filled = max(_filled(levels, state) for levels in np.asarray(state.eigenvalues))
    return min(filled + 2 * functions + 12, state.basis.size // 2)


class _Bands:
    """One spin's bands on the mesh."""

    def __init__(self, states: BlochStates, spin: int, points: np.ndarray, levels: np.ndarray) -> None:
        self.states = states
        self.state = states.state
        self.spin = spin
        self.points = points
        self.levels = levels
        self.spheres = states.spheres[spin]
        self.samples = states.irreducible(spin)
        self.sites = np.asarray(self.state.basis.symmetry.site_of)
        self.filled = _filled(levels, self.state)
        # Each is the index of the first band above a gap.
        self.gaps = 1 + np.flatnonzero(levels.min(axis=0)[1:] - levels.max(axis=0)[:-1] > _WIDE_GAP)

    def _weights(self, atom: int, shell: Shell) -> Float[np.ndarray, " band"]:
        return shell_weights(self.spheres, self.samples, atom, self.state.crystal.symbols[atom], shell)

    def above_semicore(self, named: Sequence[Orbital]) -> int:
        """The first band above the gap that follows the last semicore band, or failing that the gap before it.

        A shell that can only be meant by one of the `named` orbitals, as 3d by gallium's d, is no semicore.
        """
        basis = self.state.basis
        weights = np.zeros(self.levels.shape[1])
        for atom, kind in enumerate(np.asarray(basis.kinds)):
            element = basis.settings.elements[kind]
            outer = outer_shells(element.symbol)
            meant = {orbital.l for orbital in named if orbital.atom == atom} - {shell.l for shell in outer}
            for shell in set(element.valence) - set(outer):
                weights += self._weights(atom, shell) * (shell.l not in meant)
        last = np.flatnonzero(weights[: self.filled] > _SEMICORE_WEIGHT).max(initial=-1)
        after = self.gaps[(self.gaps > last) & (self.gaps < self.filled)]
        return int(after[0] if last >= 0 and len(after) else self.gaps[self.gaps <= last].max(initial=0))

    def outer_orbitals(self, first: int) -> list[Orbital]:
        """Of all atoms, but for shells that lie below the band `first`, as oxygen's 2s may."""
        orbitals = []
        spinors = self.state.basis.nspinor
        for atom, symbol in enumerate(self.state.crystal.symbols):
            equivalent = np.flatnonzero(self.sites == self.sites[atom]).tolist()
            for shell in _default_shells(symbol):
                weights = (self._weights(other, shell)[:first].sum() for other in equivalent)
                below = sum(weights) / len(equivalent) if first else 0
                orbitals += shell_orbitals(atom, shell.l) * bool(below < spinors * (2 * shell.l + 1) / 2)
        return orbitals

    def is_isolated(self, bands: Indices) -> bool:
        """A direct gap on the mesh is not enough: bands that overlap in energy often cross between its points."""
        inside = np.isin(np.arange(self.levels.shape[1]), bands)
        return bool(np.isin(1 + np.flatnonzero(np.diff(inside)), self.gaps).all())

    def by_columns(self, bands: Indices) -> Subspace:
        columns = Columns(self.spheres, self.states.at(self.spin, np.zeros(3)).of_bands(bands))
        centres = columns.points.fractional(self.spheres)
        return Subspace(bands, [Trial(x, 0, 1, spin) for x, spin in zip(centres, columns.spins)], columns)

    def by_orbitals(self, orbitals: Sequence[Orbital], bands: Indices, may_trim: bool) -> Subspace:
        """With `may_trim`, it takes of `bands` those that the orbitals need."""
        spinors = range(self.state.basis.nspinor)
        centres = self.spheres.fractional
        trials = [Trial(centres[o.atom], o.l, o.mr, spin) for o in orbitals for spin in spinors]
        count = len(trials)
        if len(bands) < count:
            cure = "raise rkmax" if may_trim else "give more bands"
            raise ValueError(
                f"{count} projections cannot come from {len(bands)} bands: name fewer, or {cure}."
            )
        low = bands[: max(count, np.sum(bands < self.filled + count // 2))]
        project = Projector(self.spheres, orbitals, [each.of_bands(low) for each in self.samples], self.sites)
        shares = np.array([project.shares(self.states.at(self.spin, point)) for point in self.points])
        if may_trim:
            mean = shares.mean(axis=0)[bands]
            start = min(bands[np.argmax(mean >= min(_DESCRIBED, mean.max()))], bands[-count])
            bands = bands[bands >= self.gaps[self.gaps <= start].max(initial=0)]
            if self.is_isolated(bands[:count]) and shares[:, bands[:count]].mean(axis=0).min() > _DESCRIBED:
                bands = bands[:count]
            bands = bands[: count + max(count, np.sum(bands < self.filled), 6 * len(spinors))]
        frozen = self._frozen(bands, shares[:, bands], count) if len(bands) > count else None
        return Subspace(bands, trials, project, frozen, shares[:, bands])

    def _frozen(self, bands: Indices, shares: Float[np.ndarray, "k band"], count: int) -> Window | None:
        """The window with the most states, of those in which the orbitals describe every state."""
        levels = self.levels[:, bands]
        fermi = float(self.state.fermi_energy)
        empty = self.levels[self.levels > fermi]
        top = _FROZEN_ABOVE + (empty.min() if len(empty) and filled_counts(self.state) is not None else fermi)
        others = np.sort(levels[(shares < _DESCRIBED) & (levels < top)])
        edges = np.concatenate([[levels.min() - 0.04], others, [top]])
        best = np.diff(np.searchsorted(np.sort(levels.ravel()), edges)).argmax()
        low = edges[best] + _MARGIN
        high = edges[best + 1]
        high = min(high, np.sort(np.where(levels > low, levels, np.inf))[:, count].min()) - _MARGIN
        inside = np.sum((low < levels) & (levels < high))
        return (float(low), float(high)) if inside > len(levels) / 4 else None


def _with_window(subspace: Subspace, levels: Float[np.ndarray, "k band"], frozen: Window) -> Subspace:
    own = levels[:, subspace.bands]
    count = len(subspace.trials)
    if (most := np.sum((frozen[0] <= own) & (own <= frozen[1]), axis=1).max()) > count:
        raise ValueError(
            f"The frozen window holds {most} states at some k, for {count} functions: narrow it."
        )
    return subspace._replace(frozen=frozen) if len(subspace.bands) > count else subspace


def _chosen(own: _Bands, bands: Indices | None, named: Sequence[Orbital] | None) -> Subspace:
    """Atomic orbitals, unless the bands are an isolated group or too few for them: then selected columns."""
    first = own.above_semicore(named or ())
    if bands is None:
        candidates = np.arange(first, own.levels.shape[1] - 1)
        return own.by_orbitals(named or own.outer_orbitals(first), candidates, True)
    if named is None and own.is_isolated(bands):
        return own.by_columns(bands)
    orbitals = named or own.outer_orbitals(max(first, bands[0]))
    count = len(orbitals) * own.state.basis.nspinor
    upper = bands[bands >= first]
    if named is None and not 0 < count <= len(upper):
        if gap_around(own.levels, bands) < NO_GAP:
            warn(
                "These bands touch others, so their Wannier functions will be poorly localised. "
                "Leave bands out, or give more of them, or name the projections."
            )
        return own.by_columns(bands)
    if count <= len(upper) < len(bands):
        warn(f"The bands below {first} are semicore, and are left out.")
        bands = upper
    return own.by_orbitals(orbitals, bands, False)


def _insulator(state: State, points: Float[np.ndarray, "k 3"]) -> tuple[BlochStates, Indices] | None:
    """Its filled bands and their number for each spin, if a gap lies above them on this mesh too."""
    if (filled := filled_counts(state)) is None:
        return None
    states = BlochStates(state, int(filled.max()) + 1)
    return None if filled_bands(states.solve(points), filled.sum()) is None else (states, filled)


def subspaces(
    state: State,
    points: Float[np.ndarray, "k 3"],
    bands: Indices | None,
    orbitals: Sequence[Orbital] | None,
    frozen: Window | None,
) -> tuple[BlochStates, list[Subspace | None]]:
    """One for each spin; None if it has no valence band. `frozen` is absolute, and replaces the chosen window."""
    is_automatic = bands is None and orbitals is None and frozen is None
    insulator = _insulator(state, points) if is_automatic else None
    states = insulator[0] if insulator else BlochStates(state, _bands_to_solve(state, orbitals, bands))
    found = []
    for spin, levels in enumerate(states.solve(points)):
        own = _Bands(states, spin, points, levels)
        if insulator:
            valence = np.arange(own.above_semicore(()), insulator[1][spin])
            found.append(own.by_columns(valence) if len(valence) else None)
        else:
            subspace = _chosen(own, bands, orbitals)
            found.append(_with_window(subspace, levels, frozen) if frozen else subspace)
    return states, found
