"""Checks the keywords of `Basis.build` and fills in those left out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers
from jaxtyping import Float, Int

from jlapw.atom.elements import atomic_number
from jlapw.basis.choices import (
    LARGE_PENALTY,
    NEARLY_DEPENDENT,
    PENALTY,
    PRECISIONS,
    Element,
    band_count,
    choose_element,
    deep_f_radius,
    has_valence_f,
    with_contracted_orbitals,
    with_core_shell,
)
from jlapw.basis.demands import demands_of
from jlapw.basis.kpoints import MAX_KPOINTS, mesh_from_spacing
from jlapw.basis.radii import (
    SMALLEST_RADIUS,
    choose_radii,
    closest_distances,
    hardness,
    has_bonded_hydrogen,
    shallow_d_electrons,
    shortness,
)
from jlapw.basis.spinors import Spinors, spinors_for
from jlapw.runtime.arguments import is_concrete, number
from jlapw.system.core_hole import checked_atom, parse_level
from jlapw.system.crystal import Crystal, atom_keys, unknown_key
from jlapw.system.limits import MAX_ATOMS
from jlapw.system.model import Model, spin_axis
from jlapw.system.vacuum import vacua

MAX_RKMAX = 16.0
_MAX_L = 16
_AUTOMATIC_RKMAX = 13.0  # at most, in the largest sphere
_HEAVY_RKMAX = 10.5
_LARGE_RADIUS = 2.2  # bohr
_SMALL_SPHERE_MARGIN = 3  # of l beyond R K_max: the rows above it hold 2e-7 hartree in brucite
_MANY_VECTORS = 28
_LMAX_LAPW = 5  # above it the centrifugal barrier fixes a radial function's shape, whatever its energy

_is_lean = ContextVar("is_lean", default=True)


@contextmanager
def without_savings() -> Iterator[None]:
    """The rules as they were for checkpoints of format 1.

    Short bonds get the whole cutoff, deep f shells no place in the core, all atoms as many empty bands, and every basis
    the smaller penalty.
    """
    token = _is_lean.set(False)
    try:
        yield
    finally:
        _is_lean.reset(token)


class Settings(NamedTuple):
    """Every choice that a basis is built from."""

    precision: str
    augmentation: str
    symmetry: bool
    kpts: tuple[int, ...]
    kshift: tuple[float, ...]
    elements: tuple[Element, ...]
    rkmax: float
    lmax_apw: int
    lmax_lapw: int  # above it only the value is matched, which halves the rows
    lmax_potential: int
    gmax_potential: float
    bands: int
    spinors: Spinors = "none"
    axis: tuple[float, ...] = ()  # of the magnetisation, which the symmetry must keep or reverse
    polar: tuple[float, ...] = ()  # of an electric field, which it must keep; in units of the reciprocal cell
    # Of the moments that are held, which it must keep; [atom, 3] flattened.
    directions: tuple[float, ...] = ()
    qpts: tuple[int, ...] = ()  # the mesh of exact exchange, if the basis serves it
    hole_atom: int | None = None  # the atom with a core hole, which it must keep in place
    penalty: float = PENALTY  # hartree, on the squared coefficients of the plane waves

    @property
    def by_name(self) -> dict[str, Element]:
        """A label has an entry only if a keyword names it. Other atoms share their element's."""
        return {element.label or element.symbol: element for element in self.elements}

    def kinds(self, crystal: Crystal) -> Int[np.ndarray, " atom"]:
        """The place of each atom's choices in `elements`."""
        names = list(self.by_name)
        return np.array([names.index(key) for key in atom_keys(crystal, names)])

    def valence_electrons(self, crystal: Crystal) -> int:
        electrons = [element.valence_electrons for element in self.elements]
        return sum(electrons[kind] for kind in self.kinds(crystal))

    @property
    def k_max(self) -> float:
        return self.rkmax / min(element.radius for element in self.elements)

    @property
    def nspinor(self) -> int:
        """Components of a wave function."""
        return 1 if self.spinors == "none" else 2

    @property
    def spinor(self) -> int:
        """The released name of `nspinor`."""
        return self.nspinor

    @property
    def vectors(self) -> int:
        """Bands and a few more, which speed up the highest and are never converged. No Kramers pair is cut."""
        count = self.bands + max(2, self.bands // 20)
        if self.spinors != "none":
            return count + 2 + count % 2
        padding = -count % 8  # products take 8 columns at a time
        return count + padding * (10 * padding <= count and count >= _MANY_VECTORS)

    def lmax_in(self, element: Element) -> int:
        """The highest l that is matched in its sphere. Where only the value is matched, a small sphere stops sooner.

        Files do not store it, so this rule is part of their format.
        """
        if self.lmax_lapw == self.lmax_apw:
            return self.lmax_apw
        spare = max(0, self.lmax_apw - _needed_lmax(self.k_max * max(e.radius for e in self.elements)))
        return min(self.lmax_apw, round(self.k_max * element.radius) + _SMALL_SPHERE_MARGIN + spare)

    def numbers(self) -> list[float]:
        """The settings that fix no shape."""
        own = ([e.radius, e.leak, *(shift for _, shift in e.energy_shifts)] for e in self.elements)
        return [
            self.rkmax,
            self.gmax_potential,
            *self.kshift,
            *chain(*own),
            *self.axis,
            *self.polar,
            *self.directions,
        ]

    def with_numbers(self, numbers: Iterable[float]) -> "Settings":
        """The inverse of `numbers`."""
        take = iter(numbers).__next__
        return self._replace(
            rkmax=take(),
            gmax_potential=take(),
            kshift=(take(), take(), take()),
            elements=tuple(
                e._replace(
                    radius=take(), leak=take(), energy_shifts=tuple((l, take()) for l, _ in e.energy_shifts)
                )
                for e in self.elements
            ),
            axis=tuple(take() for _ in self.axis),
            polar=tuple(take() for _ in self.polar),
            directions=tuple(take() for _ in self.directions),
        )

    def keywords(self) -> dict[str, Any]:
        """Keywords of `Basis.build`, as plain data, that with the model give these settings whatever the defaults."""
        derived = "elements", "spinors", "axis", "polar", "directions", "hole_atom", "penalty"
        plain = {name: value for name, value in self._asdict().items() if name not in derived}
        if self.qpts in ((), self.kpts):
            del plain["qpts"]
        if self.spinors != "none":
            plain["p_half"] = any(element.p_half for element in self.elements)
        named = self.by_name.items()
        return plain | {
            "rmt": {name: e.radius for name, e in named},
            "valence": {name: [str(shell) for shell in e.valence] for name, e in named},
            "local_orbitals": {name: ["spdf"[l] for l in e.second_derivatives] for name, e in named},
            "energy_shifts": {name: {"spdf"[l]: x for l, x in e.energy_shifts} for name, e in named},
        }


def _three(name: str, values: Any, low: float, high: float, whole: bool = False) -> tuple[Any, ...]:
    if np.shape(values) != (3,):
        raise ValueError(f"{name} is {values!r}: give three numbers.")
    return tuple(number(name, value, low, high, whole) for value in values)


def _by_site(name: str, values: Any, crystal: Crystal) -> dict[str, Any]:
    """Elements that the crystal lacks may be named, so that one table serves many crystals."""
    if not isinstance(values, Mapping | None):
        raise ValueError(f"{name} is {values!r}: give a dict from chemical symbols or labels to values.")
    for key in values or {}:
        if key not in crystal.labels and not atomic_numbers.get(key):
            raise unknown_key(crystal, name, key)
    return {str(key): value for key, value in (values or {}).items()}


def _entry(table: Mapping[str, Any], name: str, symbol: str, default: Any = None) -> Any:
    return table.get(name, table.get(symbol, default))


def choose_mesh(crystal: Crystal, kpts: Any, kspacing: float | None, precision: str) -> tuple[int, ...]:
    if kpts is not None and kspacing is not None:
        raise ValueError("Both kpts and kspacing are given: give one of them.")
    if kpts is None:
        spacing = PRECISIONS[precision].kspacing if kspacing is None else kspacing
        kpts = mesh_from_spacing(crystal, number("kspacing", spacing, 1e-4, 100))
    return checked_mesh(kpts)


def checked_mesh(kpts: Any) -> tuple[int, ...]:
    mesh = _three("kpts", kpts, 1, MAX_KPOINTS, whole=True)
    if np.prod(mesh, dtype=float) > MAX_KPOINTS:
        raise ValueError(f"The mesh {mesh} has more than {MAX_KPOINTS} k-points: use a coarser one.")
    return mesh


def _exchange_mesh(
    model: Model | None, spinors: Spinors, kpts: tuple[int, ...], kshift: Any, qpts: Any
) -> tuple[int, ...]:
    """Empty if the basis needs no exact exchange."""
    if not (qpts is not None if model is None else demands_of(model).pair_densities):
        return ()
    if spinors != "none":
        raise ValueError(
            "A hybrid functional cannot yet have spinors, which spin-orbit coupling and non-collinear moments need: "
            'use relativity="scalar" and signed moments, or a semilocal functional.'
        )
    mesh = kpts if qpts is None else _three("qpts", qpts, 1, MAX_KPOINTS, whole=True)
    if np.mod(kpts, mesh).any():
        raise ValueError(f"qpts {mesh} does not divide the k-mesh {kpts}: give a divisor along each axis.")
    if mesh != kpts and any(kshift):
        raise ValueError(
            "A coarser qpts of a shifted mesh would break the bands' symmetry: leave out one of them."
        )
    return mesh


def checked_shift(kshift: Any) -> tuple[float, ...]:
    return _three("kshift", kshift, -1, 1)


def _heavy_ratio(precision: str, rkmax: Any) -> float:
    """Beside a bond of hydrogen, heavy atoms grow until their own R K_max is as large as is safe."""
    if isinstance(rkmax, Mapping):
        return 0.0
    given = 0 if rkmax is None else number("rkmax", rkmax, 1, MAX_RKMAX) / hardness("H")
    return _HEAVY_RKMAX / max(0.9 * PRECISIONS[precision].rkmax, given)


def _needed_lmax(rkmax: float) -> int:
    """j_l(R K) dies away beyond l = R K. Cut off there, it leaves a step at the surface that costs 0.1% of a volume.

    Past R K_max = 10 the shortest waves are hardly occupied, and need no such margin.
    """
    return max(min(round(rkmax + 1.25), 10), min(round(rkmax), 12))


def _wanted_rkmax(symbol: str, radius: float, relieved: bool, precision: str, augmentation: str) -> float:
    """One tight bond should not set the cutoff of a cell of large spheres: H to F then get up to a fifth less.

    Without hydrogen or large spheres, the atoms of a short bond still get a tenth less at normal precision.
    A compact d or f shell needs short waves even outside a large sphere, where they are few: up to a tenth more.
    """
    rules = PRECISIONS[precision]
    share = np.clip(0.8 + (atomic_number(symbol) - 7) / 15, 0.8, 1)
    if not relieved:
        share = 1 - (1 - max(share, rules.short_bond_share)) * shortness(symbol, radius) * _is_lean.get()
    wanted = share * rules.rkmax * hardness(symbol)
    k_max = max(
        rules.k_max_late_d * (shallow_d_electrons(symbol) > 5),
        rules.k_max_f * has_valence_f(symbol, precision),
    )
    return float(np.clip(k_max * radius, wanted, 1.1 * wanted)) + (augmentation == "lapw")


def _chosen_lmax_potential(
    precision: str, radii: Float[np.ndarray, " atom"], distances: Float[np.ndarray, "atom atom"]
) -> int:
    """The harmonics of a neighbour's density fall as (R / d)^L, and a large sphere holds much of that density."""
    rules = PRECISIONS[precision]
    is_wide = (radii > _LARGE_RADIUS) & (radii > distances.min(axis=1) / 2)
    return max(rules.lmax_potential, rules.lmax_potential_wide * bool(is_wide.any()))


def _chosen_rkmax(
    spheres: Mapping[str, tuple[str, float]], precision: str, augmentation: str, given: Mapping[str, float]
) -> float:
    """Of the smallest sphere, at the K_max that the most demanding element needs."""
    symbols, radii = zip(*spheres.values())
    relieved = has_bonded_hydrogen(spheres.values()) and max(map(atomic_number, symbols)) > 10
    k_max = 0.0
    for name, (symbol, radius) in spheres.items():
        wanted = _entry(given, name, symbol, _wanted_rkmax(symbol, radius, relieved, precision, augmentation))
        k_max = max(k_max, number(f"rkmax[{name!r}]", wanted, 1, MAX_RKMAX) / radius)
    if not given:
        k_max = min(k_max, _AUTOMATIC_RKMAX / max(radii))
    return round(min(radii) * k_max, 2)


def resolve_settings(
    crystal: Crystal,
    *,
    kpts: Sequence[int] | None = None,
    kshift: Sequence[float] = (0, 0, 0),
    qpts: Sequence[int] | None = None,
    kspacing: float | None = None,
    precision: str = "normal",
    rmt: Mapping[str, float] | None = None,
    rkmax: float | Mapping[str, float] | None = None,
    lmax_apw: int | None = None,
    lmax_lapw: int | None = None,
    lmax_potential: int | None = None,
    gmax_potential: float | None = None,
    augmentation: str = "apw+lo",
    valence: Mapping[str, Sequence[str]] | None = None,
    symmetry: bool = True,
    bands: int | None = None,
    local_orbitals: Mapping[str, Sequence[str]] | None = None,
    energy_shifts: Mapping[str, Mapping[str, float]] | None = None,
    clearance: float = 0.04,
    model: Model | None = None,
    p_half: bool | None = None,
) -> Settings:
    if not isinstance(model, Model | None) or not is_concrete(model):
        raise ValueError(f"model is {model!r}: give a Model, outside jit and grad.")
    if precision not in PRECISIONS:
        raise ValueError(f"Unknown precision {precision!r}: use one of {', '.join(PRECISIONS)}.")
    if augmentation not in ("apw+lo", "lapw"):
        raise ValueError(f'Unknown augmentation {augmentation!r}: use "apw+lo" or "lapw".')
    if len(crystal.symbols) > MAX_ATOMS:
        raise ValueError(f"The crystal has more than {MAX_ATOMS} atoms: use a smaller cell.")
    rules = PRECISIONS[precision]
    spinors = spinors_for(crystal, model)
    demands = demands_of(model)
    p_half = p_half is not False and demands.spin_orbit

    given = {
        s: number(f"rmt[{s!r}]", r, SMALLEST_RADIUS, 4) for s, r in _by_site("rmt", rmt, crystal).items()
    }
    cutoffs = _by_site("rkmax", rkmax, crystal) if isinstance(rkmax, Mapping) else {}
    valence = _by_site("valence", valence, crystal)
    extra = _by_site("local_orbitals", local_orbitals, crystal)
    shifts = _by_site("energy_shifts", energy_shifts, crystal)
    names = atom_keys(crystal, {*given, *cutoffs, *valence, *extra, *shifts})

    distances = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions))
    clearance = number("clearance", clearance, 0, 0.5)
    keys = atom_keys(crystal, given)
    ratio = _heavy_ratio(precision, rkmax)
    may_save = _is_lean.get() and rules.short_bond_share < 1 and rkmax is None
    wishes = {symbol: deep_f_radius(symbol) for symbol in set(crystal.symbols)} if may_save else {}
    radii = choose_radii(
        crystal.symbols, distances, given, rules.largest_radius, clearance, ratio, keys, wishes
    )
    spheres = {name: (symbol, radii[key]) for name, symbol, key in zip(names, crystal.symbols, keys)}
    smallest = min(radii.values())
    largest = max(radii.values())

    if rkmax is None or isinstance(rkmax, Mapping):
        rkmax = _chosen_rkmax(spheres, precision, augmentation, cutoffs)
    k_max = number("rkmax", rkmax, 1, MAX_RKMAX) / smallest
    if k_max * largest > MAX_RKMAX:
        raise ValueError(
            f"The largest sphere has R K_max = {k_max * largest:.1f}, above {MAX_RKMAX:g}, where the basis is "
            "linearly dependent: lower rkmax, or make the radii more alike."
        )
    if gmax_potential is None:
        gmax_potential = round(max(rules.gmax_ratio * k_max, rules.gmax_floor), 1)
    if lmax_lapw is None:
        lmax_lapw = _LMAX_LAPW if lmax_apw is None and augmentation == "apw+lo" else _MAX_L
    if lmax_apw is None:
        lmax_apw = max(rules.lmax_apw, _needed_lmax(k_max * largest))
    lmax_apw = number("lmax_apw", lmax_apw, 3, _MAX_L, whole=True)

    deep_f_in_core = may_save and any(shortness(*sphere) for sphere in spheres.values())
    elements = {}
    hole = demands.hole
    for name, (s, radius) in spheres.items():
        asked = _entry(valence, name, s), _entry(extra, name, s), _entry(shifts, name, s, {})
        element = choose_element(s, radius, precision, augmentation, *asked, p_half, deep_f_in_core)
        if hole is not None and names[checked_atom(hole.atom, crystal)] == name and asked[0] is None:
            element = with_core_shell(
                element, parse_level(hole.level).shell, precision, augmentation, asked[1], p_half
            )
        if precision == "high" and demands.pair_densities:
            element = with_contracted_orbitals(element)
        elements[name] = element._replace(label="" if name == s else name)
    atoms = [elements[name] for name in names]
    per_orbital = 1 + (spinors != "none")
    charge = float(crystal.charge)
    electrons = sum(atom.valence_electrons for atom in atoms) - charge
    if electrons <= 0:
        raise ValueError(
            f"charge is {charge:g}, which leaves no valence electron: lower it, or add to valence."
        )
    if bands is None:
        moment = float(np.linalg.norm(np.sum(crystal.moments, axis=0)))
        if demands.moment is not None:
            moment = max(moment, min(float(np.linalg.norm(demands.moment)), electrons))
        smearing = float(model.smearing.width) if model is not None and _is_lean.get() else None
        bands = per_orbital * (band_count(atoms, moment, smearing) + int(np.ceil(max(-charge, 0) / 2)))
    directions = demands.spin_directions
    if lmax_potential is None:
        lmax_potential = _chosen_lmax_potential(precision, np.array([radii[key] for key in keys]), distances)
    return Settings(
        precision=precision,
        augmentation=augmentation,
        symmetry=bool(symmetry),
        kpts=(mesh := choose_mesh(crystal, kpts, kspacing, precision)),
        qpts=_exchange_mesh(model, spinors, mesh, checked_shift(kshift), qpts),
        kshift=checked_shift(kshift),
        elements=tuple(elements.values()),
        rkmax=float(rkmax),
        lmax_apw=lmax_apw,
        lmax_lapw=min(number("lmax_lapw", lmax_lapw, 3, _MAX_L, whole=True), lmax_apw),
        lmax_potential=number("lmax_potential", lmax_potential, 1, 12, whole=True),
        gmax_potential=number("gmax_potential (at least 2 K_max)", gmax_potential, 2 * k_max, 100),
        bands=number("bands", bands, int(electrons * per_orbital // 2) + 1, 100_000, whole=True),
        spinors=spinors,
        axis=tuple(np.asarray(spin_axis(model)).tolist()) if model and spinors == "axial" else (),
        polar=tuple((vacua(crystal).families[0] + 0.0).tolist()) if demands.slab_normal else (),
        directions=() if directions is None else tuple(np.ravel(np.asarray(directions)).tolist()),
        hole_atom=None if hole is None else hole.atom,
        penalty=LARGE_PENALTY if k_max * largest > NEARLY_DEPENDENT and _is_lean.get() else PENALTY,
    )
