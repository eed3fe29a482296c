"""Sphere radii from the distances between atoms, and the cutoff K_max that they need."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase.data import covalent_radii
from ase.geometry import minkowski_reduce
from ase.units import Bohr
from jaxtyping import Float

from jlapw.atom.elements import Shell, atomic_number, configuration
from jlapw.basis.choices import PRECISIONS, Request, deep_f_radius, has_valence_f
from jlapw.runtime.arguments import number

NEIGHBOUR_CELLS = np.array(list(itertools.product((0, 1, -1), repeat=3)))
SMALLEST_RADIUS = 0.3  # bohr
MAX_RKMAX = 16.0
_AUTOMATIC_RKMAX = 13.0  # at most, in the largest sphere
_HEAVY_RKMAX = 10.5
_BONDED_HYDROGEN = 0.9  # bohr: a smaller sphere is in a bond to C, N, O, F or H
# Radii in bohr: an atom from B to F with less than the first is in a short bond, and with more than the second is not.
_SHORT_BOND = 1.3, 1.35
_LARGEST_RATIO = 1.73
_NOBLE_GASES = 2, 10, 18, 36, 54, 86


def _shallow_d_electrons(symbol: str) -> int:
    """Those of the d shell just below the outer s shell. From the third p electron on, it lies deep."""
    shells = configuration(symbol)
    period = 1 + sum(atomic_number(symbol) > gas for gas in _NOBLE_GASES)
    return shells.get(Shell(period - 1, 2), 0) * (shells.get(Shell(period, 1), 0) <= 2)


def hardness(symbol: str) -> float:
    """R K_max that an element needs, relative to an sp element.

    Shallow d and f shells need more. So do noble gases, whose weak bonds ask for errors of microhartrees.
    """
    z = atomic_number(symbol)
    if z <= 2:
        return 0.6 if z == 1 else 1.1
    if 57 <= z <= 72 or z >= 89 or z in _NOBLE_GASES:
        return 1.22
    return 1.14 if _shallow_d_electrons(symbol) else 1.0


def has_bonded_hydrogen(spheres: Iterable[tuple[str, float]]) -> bool:
    return any(symbol == "H" and radius < _BONDED_HYDROGEN for symbol, radius in spheres)


def shortness(symbol: str, radius: float) -> float:
    """1 for an atom from B to F in a short bond, such as C-O, N-H or P-O. It falls to 0 without a step."""
    return float(np.interp(radius, _SHORT_BOND, (1, 0))) * (5 <= atomic_number(symbol) <= 9)


def closest_distances(cell: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "atom atom"]:
    """Between periodic images; the diagonal holds the shortest lattice vector."""
    reduced = np.asarray(minkowski_reduce(cell)[0])
    offsets = (positions[:, None] - positions) @ np.linalg.inv(reduced)
    offsets -= np.round(offsets)
    distances = np.min([np.linalg.norm((offsets + n) @ reduced, axis=-1) for n in NEIGHBOUR_CELLS], axis=0)
    np.fill_diagonal(distances, np.linalg.norm(reduced, axis=1).min())
    return distances


def choose_radii(
    symbols: tuple[str, ...],
    distances: np.ndarray,
    given: Mapping[str, float],
    largest: float,
    clearance: float,
    heavy: float = 0.0,
    keys: tuple[str, ...] | None = None,
    confines_deep_f: bool = False,
) -> dict[str, float]:
    """Radii in bohr. Spheres grow in proportion to their hardness, so that one K_max suits all, until they touch.

    Atoms with one of `keys`, by default their symbols, share a radius. `given` radii stay, and `clearance` is the part
    of each distance left free. A sphere also stops at `largest`, or at the larger of 1.15 covalent radii and 2.2 bohr
    times its rate of growth.

    No sphere may be much larger than the smallest, because a large R K_max makes the overlap matrix singular: radius
    over rate may differ by a quarter. There are two exceptions. Beside a covalent bond of hydrogen that rule would
    expose a heavy atom's core, so from Na on the ratio is `heavy`. With `confines_deep_f`, a sphere that can
    hold a deep f shell in its core may be up to 1.73 times as large, where R K_max is 13.
    """
    given = {key: number(f"rmt[{key!r}]", radius, SMALLEST_RADIUS, 4) for key, radius in given.items()}
    clearance = number("clearance", clearance, 0, 0.5)
    keys = keys or symbols
    kinds, elements = zip(*dict(zip(keys, symbols)).items())
    members = [np.array(keys) == kind for kind in kinds]
    room = (1 - clearance) * np.array([[distances[np.ix_(a, b)].min() for b in members] for a in members])
    # Atoms from B to Ne are small: they leave more of a bond to the partner's core.
    rate = np.array([hardness(s) * (0.9 if 5 <= atomic_number(s) <= 10 else 1) for s in elements])
    size = np.array([1.15 * covalent_radii[atomic_number(s)] / Bohr for s in elements])
    limit = np.minimum(np.maximum(size, 2.2 * rate), largest)
    wished = np.array([deep_f_radius(symbol) if confines_deep_f else 0.0 for symbol in elements])
    radii = np.array([given.get(kind, 0.0) for kind in kinds], dtype=float)
    growing = radii == 0
    is_heavy = np.array([atomic_number(s) > 10 for s in elements])
    while growing.any():
        speed = rate * growing
        with np.errstate(divide="ignore", invalid="ignore"):
            to_touch = (room - radii[:, None] - radii) / (speed[:, None] + speed)
            to_stop = np.where(growing, np.minimum(to_touch.min(axis=1), (limit - radii) / speed), np.inf)
        radii += speed * max(to_stop.min(), 0)
        growing &= to_stop > to_stop.min() + 1e-9
        beside_hydrogen = has_bonded_hydrogen((s, r) for s, r, g in zip(elements, radii, growing) if not g)
        ratio = np.maximum(1.25 * rate, heavy * is_heavy * beside_hydrogen)
        tightest = (radii / rate)[~growing].min()
        granted = wished * (wished <= _LARGEST_RATIO * tightest)
        limit = np.minimum(limit, np.maximum(ratio * tightest, granted))
    chosen = {kind: float(given.get(kind, np.floor(100 * r + 1e-6) / 100)) for kind, r in zip(kinds, radii)}
    _check(keys, distances, chosen)
    return chosen


def _check(symbols: tuple[str, ...], distances: np.ndarray, radii: dict[str, float]) -> None:
    radius = np.maximum([radii[symbol] for symbol in symbols], SMALLEST_RADIUS)
    gap = distances - radius[:, None] - radius
    a, b = np.unravel_index(gap.argmin(), gap.shape)
    pair = f"atoms {a} ({symbols[a]}) and {b} ({symbols[b]}), {distances[a, b]:.3f} bohr apart"
    if distances[a, b] < 2.1 * SMALLEST_RADIUS:
        raise ValueError(f"No spheres fit around {pair}. Remove a doubled atom, or check the units.")
    if gap[a, b] < -1e-9 or min(radii.values()) < SMALLEST_RADIUS:
        raise ValueError(
            f"The spheres of {pair}, overlap: their radii are {radius[a]:.3f} and {radius[b]:.3f} bohr. "
            "Lower rmt, or leave it out to have radii chosen."
        )


def heavy_ratio(precision: str, rkmax: Any) -> float:
    """Beside a bond of hydrogen, heavy atoms grow until their own R K_max is as large as is safe."""
    if isinstance(rkmax, Mapping):
        return 0.0
    given = 0 if rkmax is None else number("rkmax", rkmax, 1, MAX_RKMAX) / hardness("H")
    return _HEAVY_RKMAX / max(0.9 * PRECISIONS[precision].rkmax, given)


def _wanted_rkmax(request: Request, relieved: bool, lean: bool) -> float:
    """One tight bond should not set the cutoff of a cell of large spheres.

    So if `relieved`, H to F get up to a fifth less. If only `lean`, those of a short bond get up to a tenth less.
    A compact d or f shell needs short waves even outside a large sphere, where they are few: up to a tenth more.
    """
    rules = PRECISIONS[request.precision]
    symbol = request.symbol
    share = np.clip(0.8 + (atomic_number(symbol) - 7) / 15, 0.8, 1)
    if not relieved:
        share = 1 - (1 - max(share, rules.short_bond_share)) * shortness(symbol, request.radius) * lean
    wanted = share * rules.rkmax * hardness(symbol)
    for_d = rules.k_max_late_d * (_shallow_d_electrons(symbol) > 5)
    for_f = rules.k_max_f * has_valence_f(symbol, request.precision)
    raised = np.clip(max(for_d, for_f) * request.radius, wanted, 1.1 * wanted)
    return float(raised) + (request.augmentation == "lapw")


def chosen_rkmax(requests: Mapping[str, Request], given: Mapping[str, float], lean: bool) -> float:
    """Of the smallest sphere, at the K_max that the most demanding element needs."""
    symbols, radii = zip(*((each.symbol, each.radius) for each in requests.values()))
    relieved = has_bonded_hydrogen(zip(symbols, radii)) and max(map(atomic_number, symbols)) > 10
    k_max = 0.0
    for name, request in requests.items():
        wanted = given.get(name, given.get(request.symbol, _wanted_rkmax(request, relieved, lean)))
        k_max = max(k_max, number(f"rkmax[{name!r}]", wanted, 1, MAX_RKMAX) / request.radius)
    if not given:
        k_max = min(k_max, _AUTOMATIC_RKMAX / max(radii))
    return round(min(radii) * k_max, 2)
