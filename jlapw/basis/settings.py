"""Checks the keywords of `Basis.build` and fills in those left out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers
from jaxtyping import Float, Int

from jlapw.atom.elements import Shell
from jlapw.basis.choices import PENALTY, PRECISIONS, Element, Request, band_count, choose_element, penalty_for
from jlapw.basis.demands import demands_of
from jlapw.basis.kpoints import MAX_KPOINTS, mesh_from_spacing
from jlapw.basis.radii import MAX_RKMAX, choose_radii, chosen_rkmax, closest_distances, heavy_ratio, shortness
from jlapw.basis.spinors import Spinors, spinors_for
from jlapw.runtime.arguments import is_concrete, number
from jlapw.system.core_hole import checked_atom, parse_level
from jlapw.system.crystal import Crystal, added_protons, atom_keys, unknown_key
from jlapw.system.limits import MAX_ATOMS
from jlapw.system.model import Model, spin_axis
from jlapw.system.vacuum import vacua

_MAX_L = 16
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


def vector_count(bands: int, spinors: Spinors) -> int:
    """Bands and a few more, which speed up the highest and are never converged. No Kramers pair is cut."""
    count = bands + max(2, bands // 20)
    if spinors != "none":
        return count + 2 + count % 2
    padding = -count % 8  # products take 8 columns at a time
    return count + padding * (10 * padding <= count and count >= _MANY_VECTORS)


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
    directions: tuple[float, ...] = ()  # of the fixed moments, which it must keep; [atom, 3] flattened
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
        return vector_count(self.bands, self.spinors)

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
        numbers = [self.rkmax, self.gmax_potential, *self.kshift]
        for e in self.elements:
            numbers += [e.radius, e.leak, *(shift for _, shift in e.energy_shifts)]
        return [*numbers, *self.axis, *self.polar, *self.directions]

    def with_numbers(self, numbers: Iterable[float]) -> "Settings":
        """The inverse of `numbers`."""
        take = iter(numbers).__next__

        def filled(e: Element) -> Element:
            e = e._replace(radius=take(), leak=take())
            return e._replace(energy_shifts=tuple((l, take()) for l, _ in e.energy_shifts))

        return self._replace(
            rkmax=take(),
            gmax_potential=take(),
            kshift=(take(), take(), take()),
            elements=tuple(map(filled, self.elements)),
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


def _exchange_mesh(model: Model | None, settings: Settings, qpts: Any) -> tuple[int, ...]:
    """Empty if the basis needs no exact exchange."""
    if not (qpts is not None if model is None else demands_of(model).pair_densities):
        return ()
    if settings.spinors != "none":
        raise ValueError(
            "A hybrid functional cannot yet have spinors, which spin-orbit coupling and non-collinear moments need: "
            'use relativity="scalar" and signed moments, or a semilocal functional.'
        )
    kpts = settings.kpts
    mesh = kpts if qpts is None else _three("qpts", qpts, 1, MAX_KPOINTS, whole=True)
    if np.mod(kpts, mesh).any():
        raise ValueError(f"qpts {mesh} does not divide the k-mesh {kpts}: give a divisor along each axis.")
    if mesh != kpts and any(settings.kshift):
        raise ValueError(
            "A coarser qpts of a shifted mesh would break the bands' symmetry: leave out one of them."
        )
    return mesh


def checked_shift(kshift: Any) -> tuple[float, ...]:
    return _three("kshift", kshift, -1, 1)


def _require_valid(crystal: Crystal, model: Model | None, precision: str, augmentation: str) -> None:
    if not isinstance(model, Model | None) or not is_concrete(model):
        raise ValueError(f"model is {model!r}: give a Model, outside jit and grad.")
    if precision not in PRECISIONS:
        raise ValueError(f"Unknown precision {precision!r}: use one of {', '.join(PRECISIONS)}.")
    if augmentation not in ("apw+lo", "lapw"):
        raise ValueError(f'Unknown augmentation {augmentation!r}: use "apw+lo" or "lapw".')
    if len(crystal.symbols) > MAX_ATOMS:
        raise ValueError(f"The crystal has more than {MAX_ATOMS} atoms: use a smaller cell.")


def _needed_lmax(rkmax: float) -> int:
    """j_l(R K) dies away beyond l = R K. Cut off there, it leaves a step at the surface that costs 0.1% of a volume.

    Past R K_max = 10 the shortest waves are hardly occupied, and need no such margin.
    """
    return max(min(round(rkmax + 1.25), 10), min(round(rkmax), 12))


def _matched_degrees(
    lmax_apw: int | None, lmax_lapw: int | None, rkmax: float, precision: str, augmentation: str
) -> tuple[int, int]:
    """The highest l at which the value is matched, and the slope. `rkmax` is that of the largest sphere."""
    if lmax_lapw is None:
        lmax_lapw = _LMAX_LAPW if lmax_apw is None and augmentation == "apw+lo" else _MAX_L
    if lmax_apw is None:
        lmax_apw = max(PRECISIONS[precision].lmax_apw, _needed_lmax(rkmax))
    lmax_apw = number("lmax_apw", lmax_apw, 3, _MAX_L, whole=True)
    return lmax_apw, min(number("lmax_lapw", lmax_lapw, 3, _MAX_L, whole=True), lmax_apw)


def _chosen_lmax_potential(precision: str, radii: list[float], distances: np.ndarray) -> int:
    """The harmonics of a neighbour's density fall as (R / d)^L, and a large sphere holds much of that density."""
    rules = PRECISIONS[precision]
    is_large = radii > np.maximum(_LARGE_RADIUS, distances.min(axis=1) / 2)
    return max(rules.lmax_potential, rules.lmax_potential_large * bool(is_large.any()))


def _checked_k_max(rkmax: float, radii: list[float]) -> float:
    k_max = number("rkmax", rkmax, 1, MAX_RKMAX) / min(radii)
    if k_max * max(radii) > MAX_RKMAX:
        raise ValueError(
            f"The largest sphere has R K_max = {k_max * max(radii):.1f}, above {MAX_RKMAX:g}, where the basis is "
            "linearly dependent: lower rkmax, or make the radii more alike."
        )
    return k_max


def _element(name: str, request: Request, hole: Shell | None, pair_densities: bool) -> Element:
    """For the atoms of that name, which is an element or a label."""
    element = choose_element(request, hole)._replace(label="" if name == request.symbol else name)
    if request.precision != "high" or not pair_densities:
        return element
    # The orbitals of exact exchange differ from semilocal ones near the nucleus: by 4 mHa in Hartree-Fock neon.
    # An l with a core shell gets no contracted orbitals, since they could mimic that shell.
    free = {shell.l for shell in element.valence} - {shell.l for shell in element.core}
    return element._replace(contracted=tuple(sorted(free)))


def _checked_bands(crystal: Crystal, model: Model | None, atoms: list[Element], bands: int | None) -> int:
    """By default there is room for the moment, the added electrons and the smearing."""
    per_orbital = 1 + (spinors_for(crystal, model) != "none")
    charge = float(crystal.charge) - added_protons(crystal)
    electrons = sum(atom.valence_electrons for atom in atoms) - charge
    if electrons <= 0:
        raise ValueError(
            f"charge is {float(crystal.charge):g}, which leaves no valence electron: lower it, or add to valence."
        )
    if bands is None:
        moment = float(np.linalg.norm(np.sum(crystal.moments, axis=0)))
        if (fixed := demands_of(model).moment) is not None:
            moment = max(moment, min(float(np.linalg.norm(fixed)), electrons))
        smearing = float(model.smearing.width) if model is not None and _is_lean.get() else None
        bands = per_orbital * (band_count(atoms, moment, smearing) + int(np.ceil(max(-charge, 0) / 2)))
    return number("bands", bands, int(electrons * per_orbital // 2) + 1, 100_000, whole=True)


def _flat(values: Any) -> tuple[float, ...]:
    return () if values is None else tuple(np.asarray(values).ravel().tolist())


def resolve_settings(
    crystal: Crystal,
    distances: Float[np.ndarray, "atom atom"] | None = None,
    /,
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
    """In turn: the radii, the cutoffs that they need, the shells of each element, and the bands.

    `distances` between the atoms replace the crystal's own.
    """
    _require_valid(crystal, model, precision, augmentation)
    rules = PRECISIONS[precision]
    spinors = spinors_for(crystal, model)
    demands = demands_of(model)
    p_half = p_half is not False and demands.spin_orbit

    # The atoms of one name share their choices. That is their label if a keyword has it, or else their element.
    rmt = _by_site("rmt", rmt, crystal)
    cutoffs = _by_site("rkmax", rkmax, crystal) if isinstance(rkmax, Mapping) else {}
    valence = _by_site("valence", valence, crystal)
    extra = _by_site("local_orbitals", local_orbitals, crystal)
    shifts = _by_site("energy_shifts", energy_shifts, crystal)
    names = atom_keys(crystal, {*rmt, *cutoffs, *valence, *extra, *shifts})

    if distances is None:
        distances = closest_distances(np.asarray(crystal.cell), np.asarray(crystal.positions))
    may_save = _is_lean.get() and rules.short_bond_share < 1 and rkmax is None
    keys = atom_keys(crystal, rmt)
    ratio = heavy_ratio(precision, rkmax)
    largest = rules.largest_radius
    by_key = choose_radii(crystal.symbols, distances, rmt, largest, clearance, ratio, keys, may_save)
    radii = [by_key[key] for key in keys]

    deep_f_in_core = may_save and any(map(shortness, crystal.symbols, radii))
    requests = {}
    for name, symbol, radius in zip(names, crystal.symbols, radii):
        asked = (table.get(name, table.get(symbol)) for table in (valence, extra, shifts))
        requests[name] = Request(symbol, radius, precision, augmentation, p_half, deep_f_in_core, *asked)

    if rkmax is None or isinstance(rkmax, Mapping):
        rkmax = chosen_rkmax(requests, cutoffs, _is_lean.get())
    k_max = _checked_k_max(rkmax, radii)
    if gmax_potential is None:
        gmax_potential = round(max(rules.gmax_ratio * k_max, rules.gmax_floor), 1)
    lmax_apw, lmax_lapw = _matched_degrees(lmax_apw, lmax_lapw, k_max * max(radii), precision, augmentation)
    if lmax_potential is None:
        lmax_potential = _chosen_lmax_potential(precision, radii, distances)

    hole = demands.hole
    holes = {names[checked_atom(hole.atom, crystal)]: parse_level(hole.level).shell} if hole else {}
    elements = {n: _element(n, each, holes.get(n), demands.pair_densities) for n, each in requests.items()}
    settings = Settings(
        precision=precision,
        augmentation=augmentation,
        symmetry=bool(symmetry),
        bands=_checked_bands(crystal, model, [elements[name] for name in names], bands),
        kpts=choose_mesh(crystal, kpts, kspacing, precision),
        kshift=checked_shift(kshift),
        elements=tuple(elements.values()),
        rkmax=float(rkmax),
        lmax_apw=lmax_apw,
        lmax_lapw=lmax_lapw,
        lmax_potential=number("lmax_potential", lmax_potential, 1, 12, whole=True),
        gmax_potential=number("gmax_potential (at least 2 K_max)", gmax_potential, 2 * k_max, 100),
        spinors=spinors,
        axis=_flat(spin_axis(model)) if model and spinors == "axial" else (),
        polar=_flat(vacua(crystal).families[0] + 0.0) if demands.slab_normal else (),
        directions=_flat(demands.spin_directions),
        hole_atom=None if hole is None else hole.atom,
        penalty=penalty_for(k_max * max(radii)) if _is_lean.get() else PENALTY,
    )
    return settings._replace(qpts=_exchange_mesh(model, settings, qpts))


BASIS_KEYWORDS = tuple(name for name in resolve_settings.__kwdefaults__ or () if name != "model")
