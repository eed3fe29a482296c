"""The rules that turn an element, a radius and a precision into a core, valence shells and local orbitals."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jlapw.atom.elements import Shell, atomic_number, configuration
from jlapw.atom.free_atom import free_atom
from jlapw.basis.ghosts import ghost_energy
from jlapw.numerics.advice import warn
from jlapw.numerics.radial_mesh import interpolation_matrix

ABOVE_SEMICORE = 0.4  # hartree, at least, from a semicore level to the linearisation energy of its channel
# At large R K_max some sums of plane waves vanish between the spheres, and S is nearly singular. A penalty on the
# squared coefficients, in hartree, lifts them out of the spectrum; it moves a band by about as much. Past the first
# zero of j_7 the smaller one would leave them to rounding, even in double precision.
PENALTY = 1e-8
LARGE_PENALTY = 1e-6
_NEARLY_DEPENDENT = 11.657  # R K_max
_SEMICORE_DEPTH = 0.35  # hartree below the highest level, from which a shell has its own local orbital
_GHOST_MARGIN = 3.0  # hartree above the highest level: a ghost lies lower in a crystal than in the free atom
_LARGE_LEAK = 0.1  # core electrons outside a sphere
_DEEP_F_LEVEL = -2.0  # hartree: 4f from iridium on
_DEEP_F_LEAK = 1e-2  # electrons that it may leak from the core; forces then err by about 1e-4 hartree/bohr
_FEW_ATOMS = 8  # up to this many, empty bands cost little
_USUAL_SMEARING = 0.005  # hartree
# Empty bands for each atom, at that smearing. Other elements get 0.75.
_SPARE_BANDS = dict.fromkeys("H He C N O F Ne Cl Ar Kr Xe".split(), 0.15)  # noqa: SIM905
_SPARE_BANDS |= dict.fromkeys("B Si P S Ge As Se Br I".split(), 0.4)  # noqa: SIM905
_FOLDED_VALLEYS = (
    14  # empty bands, at least, in a semiconductor such as Si or Ge: a supercell folds many onto Gamma
)
_SPARE_BESIDE_D = 0.25  # for the d block, whose whole d shell is counted already
_LIGHTEST_P_HALF = 31  # gallium
_LOW_EMPTY_D = {"K", "Ca", "Rb", "Sr", "Cs", "Ba", "Fr", "Ra"}  # flat d bands lie just above the Fermi level


class Precision(NamedTuple):
    rkmax: float  # for an sp element
    lmax_apw: int
    lmax_potential: int
    gmax_ratio: float  # G_max / K_max
    gmax_floor: float
    kspacing: float
    largest_radius: float
    core_energy: float  # a core shell lies below this level
    core_leak: float  # and has fewer electrons than this outside the sphere
    elements: int  # of the radial mesh
    lmax_apw_lo: int  # APW+lo up to this l at least, LAPW above
    k_max_late_d: float = 0.0  # what a d shell that is more than half full asks for
    k_max_f: float = 0.0  # and an f shell in the valence
    lmax_potential_large: int = 0  # with a large sphere that reaches past the middle of a bond
    short_bond_share: float = 1.0  # of `rkmax`, for the atoms from B to F in a short bond


PRECISIONS = {
    "fast": Precision(6.0, 7, 4, 2.8, 8.0, 0.20, 3.0, -2.0, 1e-2, 9, 1),
    "normal": Precision(7.5, 8, 6, 3.3, 10.0, 0.13, 2.8, -3.0, 3e-3, 10, 2, 4.1, 4.8, 8, 0.9),
    "high": Precision(9.0, 10, 8, 4.0, 14.0, 0.08, 2.5, -4.0, 1e-4, 12, 3),
}


class Element(NamedTuple):
    """What was chosen for one element."""

    symbol: str
    radius: float
    core: tuple[Shell, ...]
    valence: tuple[Shell, ...]
    semicore: tuple[Shell, ...]  # the valence shells that have local orbitals at their own level
    semicore_functions: int  # 1: u; 2: u and du/dE
    lmax_apw_lo: int  # -1 for plain LAPW
    second_derivatives: tuple[int, ...]  # the l that have a local orbital of d2u/dE2
    energy_shifts: tuple[tuple[int, float], ...]  # (l, hartree) added to the linearisation energy
    leak: float  # core electrons outside the sphere
    p_half: tuple[Shell, ...] = ()  # the p shells that have a local orbital of Dirac's p1/2 function
    label: str = ""  # if these choices are for the atoms of one label alone
    # (l, hartree above an empty channel's energy) of local orbitals for empty states. Only a spectrum's basis has them.
    high: tuple[tuple[int, float], ...] = ()
    contracted: tuple[int, ...] = ()  # the l that have u and du/dE of a stronger nucleus too

    @property
    def valence_electrons(self) -> int:
        return sum(configuration(self.symbol)[shell] for shell in self.valence)

    def local_orbitals(self, l: int) -> int:
        semicore = self.semicore_functions * sum(shell.l == l for shell in self.semicore)
        relativistic = len(self.p_half) * (l == 1)
        added = sum(k == l for k, _ in self.high) + 2 * (l in self.contracted)
        return semicore + relativistic + added + (l <= self.lmax_apw_lo) + (l in self.second_derivatives)


class Request(NamedTuple):
    """What an `Element` is chosen from. None leaves a choice to the rules."""

    symbol: str
    radius: float
    precision: str
    augmentation: str
    p_half: bool  # if the element is heavy
    deep_f_in_core: bool
    valence: Sequence[str] | None
    local_orbitals: Sequence[str] | None
    energy_shifts: Mapping[str, float] | None


def penalty_for(rkmax: float) -> float:
    """From R K_max in the largest sphere."""
    return LARGE_PENALTY if rkmax > _NEARLY_DEPENDENT else PENALTY


@lru_cache(1024)  # the radius differs from frame to frame
def _levels_and_leaks(symbol: str, radius: float) -> tuple[dict[Shell, float], dict[Shell, float]]:
    """Of each shell of the free atom: its mean level, and its electrons beyond `radius`."""
    atom = free_atom(symbol)
    r = np.geomspace(radius, atom.mesh.r[-1], 400)
    outside = np.trapezoid(interpolation_matrix(atom.mesh.r, r) * r[:, None] ** 2, r, axis=0)
    levels = {}
    leaks = {}
    for shell, electrons in configuration(symbol).items():
        orbitals = [orbital for orbital in atom.orbitals if orbital.shell == shell]
        levels[shell] = sum(o.occupation * o.energy for o in orbitals) / electrons
        leaks[shell] = float(sum(o.occupation * o.density @ outside for o in orbitals))
    return levels, leaks


def has_valence_f(symbol: str, precision: str) -> bool:
    """Whether an occupied f shell lies too high for the core."""
    levels = (orbital.energy for orbital in free_atom(symbol).orbitals if orbital.shell.l == 3)
    return any(level > PRECISIONS[precision].core_energy for level in levels)


def _is_deep_f(shell: Shell, level: float) -> bool:
    return shell.l == 3 and level < _DEEP_F_LEVEL


def deep_f_radius(symbol: str) -> float:
    """The least radius that confines a deep f shell, which then need not add seven bands. 0 if there is none."""
    for radius in np.arange(150, 202, 2) / 100:
        levels, leaks = _levels_and_leaks(symbol, radius)
        deep = [leaks[shell] for shell in levels if _is_deep_f(shell, levels[shell])]
        if max(deep, default=0) <= _DEEP_F_LEAK:
            return float(radius) if deep else 0.0
    return 0.0


def _angular_momentum(letter: str, keyword: str) -> int:
    if letter not in tuple("spdf"):
        raise ValueError(f"{keyword} has the channel {letter!r}: use s, p, d or f.")
    return "spdf".index(letter)


def _named_shells(symbol: str, names: Sequence[str]) -> set[Shell]:
    occupied = {str(shell): shell for shell in configuration(symbol)}
    # An empty shell such as 4p of Cu needs no entry, but naming it is harmless.
    empty = {str(Shell(n, l)) for n in range(1, 9) for l in range(min(n, 4))} - set(occupied)
    if isinstance(names, str) or not set(names) <= set(occupied) | empty or not set(names) & set(occupied):
        raise ValueError(f"valence[{symbol!r}] is {names!r}: give a list of shells out of {list(occupied)}.")
    chosen = {occupied[name] for name in names if name in occupied}
    for shell in occupied.values():
        if shell not in chosen and any(other.l == shell.l and other.n < shell.n for other in chosen):
            raise ValueError(f"valence[{symbol!r}] has a shell below {shell} but not {shell} itself: add it.")
    return chosen


def _foreseen_ghosts(element: Element) -> set[Shell]:
    """The core shells that the valence basis could mimic near or below the bands."""
    levels, _ = _levels_and_leaks(element.symbol, element.radius)
    top = max(levels[shell] for shell in element.valence)
    ghosts = set()
    for l in {shell.l for shell in element.core}:
        semicore = [levels[shell] for shell in element.semicore if shell.l == l]
        outer = [levels[shell] for shell in element.valence if shell.l == l and shell not in element.semicore]
        above = [level + ABOVE_SEMICORE for level in semicore]
        energy = max([max(outer or [top]) + dict(element.energy_shifts).get(l, 0)] + above)
        expansions = [(energy, 2 + (l in element.second_derivatives))]
        expansions += [(level, element.semicore_functions) for level in semicore]
        highest = max(shell for shell in element.core if shell.l == l)
        if ghost_energy(element.symbol, element.radius, highest, tuple(expansions)) < top + _GHOST_MARGIN:
            ghosts.add(highest)
    return ghosts


def _require_confined_core(element: Element) -> None:
    if element.leak > _LARGE_LEAK:
        _, leaks = _levels_and_leaks(element.symbol, element.radius)
        message = (
            f"{element.leak:.2f} core electrons of {element.symbol} lie outside its sphere of "
            f"{element.radius} bohr: add {max(element.core, key=leaks.__getitem__)} to valence, or raise rmt."
        )
        if element.leak > 0.5:
            raise ValueError(message)
        warn(message)


def _with_valence(request: Request, valence: set[Shell]) -> Element:
    """The local orbitals that go with these valence shells. All other shells are the core."""
    levels, leaks = _levels_and_leaks(request.symbol, request.radius)
    core = tuple(shell for shell in levels if shell not in valence)
    top = max(levels[shell] for shell in valence)
    semicore = tuple(shell for shell in sorted(valence) if levels[shell] < top - _SEMICORE_DEPTH)
    is_apw_lo = request.augmentation == "apw+lo"
    lmax_apw_lo = max(PRECISIONS[request.precision].lmax_apw_lo, *(shell.l for shell in valence))
    second = set()
    if request.local_orbitals is not None:
        second = {_angular_momentum(letter, "local_orbitals") for letter in request.local_orbitals}
    elif request.precision == "high":
        second = {0, 1, 2, 3}
    elif request.precision == "normal" and is_apw_lo:
        second = {shell.l for shell in valence if shell not in semicore}
    shifts = ({} if request.energy_shifts is None else request.energy_shifts).items()
    # What a p1/2 orbital adds lies near the nucleus, where all p shells have one shape: one serves them all.
    lowest_p = tuple(sorted(shell for shell in valence if shell.l == 1))[:1]
    return Element(
        symbol=request.symbol,
        radius=request.radius,
        core=core,
        valence=tuple(sorted(valence)),
        semicore=semicore,
        semicore_functions=2 if request.precision == "high" else 1,
        lmax_apw_lo=lmax_apw_lo if is_apw_lo else -1,
        second_derivatives=tuple(sorted(second)),
        energy_shifts=tuple((_angular_momentum(letter, "energy_shifts"), float(e)) for letter, e in shifts),
        leak=sum(leaks[shell] for shell in core),
        p_half=lowest_p if request.p_half and atomic_number(request.symbol) >= _LIGHTEST_P_HALF else (),
    )


def _with_given_valence(request: Request, valence: set[Shell]) -> Element:
    """By default a channel that could mimic a core shell gets no second energy derivative."""
    element = _with_valence(request, valence)
    _require_confined_core(element)
    mimicked = {shell.l for shell in _foreseen_ghosts(element)} if request.local_orbitals is None else ()
    kept = tuple(l for l in element.second_derivatives if l not in mimicked)
    return element._replace(second_derivatives=kept)


def choose_element(request: Request, hole: Shell | None) -> Element:
    """By default the core is what lies deep, stays within the sphere and causes no ghost, and the shell of a `hole`."""
    if request.valence is not None:
        return _with_given_valence(request, _named_shells(request.symbol, request.valence))
    rules = PRECISIONS[request.precision]
    levels, leaks = _levels_and_leaks(request.symbol, request.radius)

    def is_core(shell: Shell) -> bool:
        if request.deep_f_in_core and _is_deep_f(shell, levels[shell]):
            return leaks[shell] <= _DEEP_F_LEAK
        return levels[shell] <= rules.core_energy and leaks[shell] <= rules.core_leak

    element = _with_valence(request, {shell for shell in levels if not is_core(shell)})
    while ghosts := _foreseen_ghosts(element):
        element = _with_valence(request, set(element.valence) | ghosts)
    if hole is None or hole in element.core:
        return element
    return _with_given_valence(request, _valence_above(element, hole))


def is_inner_shell(symbol: str, shell: Shell) -> bool:
    """Whether it belongs to an earlier row of the periodic table, or is a full d or f shell under the next to fill."""
    shells = configuration(symbol)
    row = max(each.n + max(each.l - 1, 0) for each in shells)
    is_buried = shell.l > 1 and shells[shell] == shell.capacity and Shell(shell.n + 1, shell.l - 1) in shells
    return shell.n + max(shell.l - 1, 0) < row or is_buried


def _valence_above(element: Element, shell: Shell) -> set[Shell]:
    """What is left once `shell` and the lower ones of its l are in the core, as a hole in it needs."""
    symbol = element.symbol
    _, leaks = _levels_and_leaks(symbol, element.radius)
    if shell not in leaks:
        occupied = ", ".join(map(str, leaks))
        raise ValueError(f"{symbol} has no {shell} electrons: put the hole in one of {occupied}.")
    valence = {each for each in element.valence if each.l != shell.l or each.n > shell.n}
    if not is_inner_shell(symbol, shell):
        raise ValueError(
            f"{shell} of {symbol} is a valence shell, which forms bands and cannot hold a core hole: choose a "
            "deeper level, or take the electron from the bands with the crystal's charge."
        )
    if (leak := sum(leaks[each] for each in leaks if each not in valence)) > _LARGE_LEAK:
        raise ValueError(
            f"A hole in {shell} of {symbol} needs that shell in the core, but {leak:.2f} core electrons would lie "
            f"outside its sphere of {element.radius} bohr: raise rmt, choose a deeper level, or accept the error "
            f"by giving valence= without {shell}."
        )
    return valence


def _spare_bands(symbol: str) -> float:
    z = atomic_number(symbol)
    is_d_block = 22 <= z <= 29 or 40 <= z <= 47 or 72 <= z <= 79
    return _SPARE_BANDS.get(symbol, _SPARE_BESIDE_D if is_d_block else 0.75 + 1.5 * (symbol in _LOW_EMPTY_D))


def band_count(atoms: Sequence[Element], moment: float, smearing: float | None = None) -> int:
    """Room for every state of a d or f shell, the majority spin, and the tail of the smearing.

    If the width of the `smearing` is known, most atoms of a large cell get fewer empty bands than a simple metal.
    """
    valence = [(shell, configuration(atom.symbol)[shell]) for atom in atoms for shell in atom.valence]
    filled = sum(electrons for _, electrons in valence) / 2
    shells = sum(shell.capacity if shell.l >= 2 else electrons for shell, electrons in valence) / 2
    spare = 4 + sum(0.75 + 1.5 * (atom.symbol in _LOW_EMPTY_D) for atom in atoms)
    if smearing is not None and len(atoms) > _FEW_ATOMS:
        widening = max(1, round(smearing / _USUAL_SMEARING, 2))
        has_metal = any(atom.symbol not in _SPARE_BANDS for atom in atoms)
        fewer = 4 * has_metal + widening * sum(_spare_bands(atom.symbol) for atom in atoms)
        is_covalent = np.median([_SPARE_BANDS.get(atom.symbol, 0) for atom in atoms]) > 0.25
        spare = min(spare, max(fewer, _FOLDED_VALLEYS if is_covalent else 4))
    return int(np.ceil(max(shells, filled + abs(moment) / 2) + spare))
