"""The structure in an input of Quantum ESPRESSO's pw.x. ASE's reader knows only ibrav = 0."""

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from jlapw.system.limits import MAX_ATOMS
from jlapw.system.sites import constraints_from_fixed

from .checks import check_atom_count, check_cell
from .espresso_lattices import bravais_vectors
from .espresso_species import Species, magnetons, parse_species
from .espresso_syntax import Card, evaluate_position, parse_cards, parse_system
from .fields import is_number, parse_logical, parse_number, parse_vector
from .labels import label_species
from .lattices import Matrices, Matrix, Vector, Vectors
from .masses import set_masses
from .moments import from_angles, with_total
from .reading import Reading, parse_cell
from .rounding import Rounding, position_errors, vector_errors

_NUMERIC = re.compile(
    r"ibrav|nat|ntyp|nspin|tot_charge|tot_magnetization|space_group|origin_choice|[abc]|cos(ab|ac|bc)"
    r"|(celldm|(starting|fixed)_magnetization|angle[12])\(\d+\)"
)
_CONSTRAINED = re.compile(r"""^[^!#\n]*?\bconstrained_magnetization\s*=\s*['"]([a-z ]*)['"]""", re.I | re.M)
_UNSET = -10000  # the default of tot_magnetization


def parse_espresso(text: str) -> Reading:
    words = parse_system(text)
    cards = parse_cards(text)
    system = {name: _number(name, value) for name, value in words.items() if _NUMERIC.fullmatch(name)}
    by_group = bool(system.get("space_group"))
    for name in ("space_group" if by_group else "ibrav", "nat", "atomic_species", "atomic_positions"):
        if name not in system and name not in cards:
            raise ValueError(f"{name} is missing; add it")
    option, rows = cards["atomic_positions"]
    if by_group != ("crystal_sg" in option):
        raise ValueError("space_group and ATOMIC_POSITIONS crystal_sg need each other; give both, or neither")
    count = int(system["nat"])
    check_atom_count(count)
    if len(rows) < count:
        raise ValueError(f"nat is {count} but {len(rows)} positions are listed; make them agree")
    extra = any(len(row) > (1 if by_group else 3) for row in rows[count:])
    notes = [f"positions after the first nat = {count} are ignored"] * extra
    rows = rows[:count]

    if by_group:
        from .espresso_groups import fill_cell, find_group, lattice_parameters  # these import gemmi

        group = find_group(system, _logical(words, "uniqueb"), _logical(words, "rhombohedral", "T"))
        cell, _, cell_errors = _cell(lattice_parameters(group, system, notes), cards.get("cell_parameters"))
        rows, positions, errors = fill_cell(group, rows, cell)
    else:
        cell, alat, cell_errors = _cell(system, cards.get("cell_parameters"))
        fractional = option.startswith("crystal")
        axes = cell if fractional else _unit(option or "alat", alat) * np.eye(3)
        positions = [evaluate_position(row[1:], fractional) for row in rows] @ axes
        errors = position_errors([row[1:] for row in rows], axes, cell, fractional)
        rows = [[row[0], *row[4:7]] for row in rows]
        if system["ibrav"] == -13 and fractional:
            notes.append("ibrav = -13 is read with the axes of version 6.5 and later")

    listed = cards["atomic_species"].rows[:MAX_ATOMS]
    kinds = [_kind(row[0], [entry[0] for entry in listed]) for row in rows]
    species = {kind: parse_species(listed[kind], notes) for kind in sorted(set(kinds))}
    atoms = Atoms([species[kind].symbol for kind in kinds], positions, cell=cell, pbc=True)
    set_masses(atoms, [species[kind].mass for kind in kinds])
    label_species(atoms, kinds, {kind: each.name for kind, each in species.items()}, lone=True)

    noncollinear = _logical(words, "noncolin") or system.get("nspin") == 4
    constraint = "".join(_CONSTRAINED.findall(text)[-1:]).lower().strip()
    moments = _moments(system, species, kinds, noncollinear)
    total = _total_moment(system, constraint, noncollinear)
    if noncollinear or system.get("nspin") == 2 or (total is not None and total.any()):
        atoms.set_initial_magnetic_moments(moments if total is None else with_total(atoms, moments, total))
        if constraint not in ("", "none", "total"):
            notes.append("the run starts from starting_magnetization, and ignores constrained_magnetization")
    else:
        total = None
        if moments.any():
            notes.append("starting_magnetization gives no moments, because nspin is 1")
    if system.get("tot_charge"):
        notes.append("the charge tot_charge is ignored; give it with --charge or charge=")
    atoms.set_constraint(constraints_from_fixed([_fixed(row[1:]) for row in rows], "cartesian"))
    return Reading(atoms, Rounding(cell_errors, errors), notes, total_moment=total)


def _logical(words: dict[str, list[str]], name: str, default: str = "F") -> bool:
    return parse_logical("".join(words.get(name, [default])))


def _number(name: str, words: list[str]) -> float:
    if len(words) > 1 and is_number(words[1]) or not words:
        raise ValueError(f"{name} has {len(words)} values; give it one number, with a decimal point")
    return parse_number(words[0])


def _unit(option: str, alat: float) -> float:
    units = {"alat": alat, "bohr": Bohr, "angstrom": 1.0}
    unit = next((size for name, size in units.items() if name in option), None)
    if unit is None:
        raise ValueError(
            f"unknown unit {option[:40]!r}; write alat, bohr, angstrom or, for positions, crystal"
        )
    if unit <= 0:
        raise ValueError("the lattice parameter is missing; give a positive celldm(1) or A")
    return unit


def _cell(system: dict[str, float], card: Card | None) -> tuple[Matrix, float, Matrices]:
    """The vectors, the lattice parameter alat, and the rounding of the metric."""
    if system.get("a") and system.get("celldm(1)"):
        raise ValueError("both celldm(1) and A are given; keep one")
    alat = system.get("a") or system.get("celldm(1)", 0) * Bohr
    if system["ibrav"]:
        if card:
            raise ValueError("both ibrav and CELL_PARAMETERS give the cell; set ibrav = 0 or remove the card")
        cell = bravais_vectors(system["ibrav"], system) * _unit("alat", alat)
        check_cell(cell)
        return cell, alat, np.zeros((0, 3, 3))
    if card is None or len(card.rows) < 3:
        raise ValueError("the cell is missing; with ibrav = 0, give CELL_PARAMETERS three vectors")
    if pasted := re.fullmatch(r"alat\s*=\s*(\S+)\s*", card.option):  # as pw.x prints it
        alat = alat or parse_number(pasted[1]) * Bohr
    # The names of a lattice's symmetry, which old versions took here, say nothing of the unit.
    option = re.sub("cubic|hexagonal", "", card.option) or ("alat" if alat else "bohr")
    cell = parse_cell(card.rows[:3], _unit(option, alat))
    return cell, alat or float(np.linalg.norm(cell[0])), vector_errors(card.rows[:3], cell)


def _kind(label: str, labels: list[str]) -> int:
    matches = [kind for kind, other in enumerate(labels) if other.lower() == label.lower()]
    if not matches:
        raise ValueError(f"{label[:40]!r} is not among the ATOMIC_SPECIES; add it there, or correct nat")
    return labels.index(label) if label in labels else matches[0]


def _fixed(flags: list[str]) -> list[bool]:
    if not flags or not is_number(flags[0]):
        return [False] * 3
    return [flag == 0 for flag in parse_vector(flags)]


def _moments(
    system: dict[str, float], species: dict[int, Species], kinds: list[int], noncollinear: bool
) -> Vectors:
    def values(name: str) -> list[float]:
        return [system.get(f"{name}({kind + 1})", 0.0) for kind in species]

    sizes = magnetons(values("starting_magnetization"), list(species.values()))
    polar, azimuth = np.array([values("angle1"), values("angle2")]) * noncollinear
    return from_angles(sizes, polar, azimuth)[np.searchsorted(list(species), kinds)]


def _total_moment(system: dict[str, float], constraint: str, noncollinear: bool) -> Vector | None:
    if system.get("tot_magnetization", _UNSET) > _UNSET + 1:
        return np.array([0, 0, system["tot_magnetization"]])
    if constraint != "total":
        return None
    total = np.array([system.get(f"fixed_magnetization({axis})", 0.0) for axis in "123"])
    return total if noncollinear else total * [0, 0, 1]
