"""Elements, groups of atoms, spin and symmetry, where a file states them in an unusual or contradictory way."""

import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
import spglib
from ase.build import bulk
from ase.spacegroup import crystal
from structure_samples import moments, read_fixture, sample  # noqa: F401

from jlapw.io.readers.espresso import parse_espresso
from jlapw.io.readers.espresso_groups import wyckoff_positions
from jlapw.io.readers.espresso_species import valence_electrons
from jlapw.io.readers.lattices import is_same_crystal

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

SLIP, HYDROXYL = "iron-aluminide-formula-slip.cif", "brucite-hydroxyl-symbol.cif"
CITATION, WRAPPED = "chromium-pasted-citation.mcif", "CONTCAR_wrapped_elements"
ORTHO, POINTS = "magnesium-orthohexagonal.cif", "strontium-titanate-bare-points.cif"
CELLS, GERMANIUM = "fluorite-two-cells.cif", "germanium-labelled-si.pwi"
RANGE, TOTAL = "chromium-array-range.pwi", "iron-total-moment.pwi"
ELK, XML = "chromium-fixed-moments/elk.in", "copper-exciting/input.xml"
UNTYPED = "_atom_site_type_symbol\n", "", "Fe1 Fe", "Fe1", "Al1 Al", "Al1"
WITH_H = "0.22\n", "0.22\nH1 H 0.33333 0.66667 0.42\n"
START = "starting_magnetization(1:2) = 0.4, -0.4"
HELD = "starts from .*but does not hold|fixes its cell's total moment"


@pytest.mark.parametrize(
    "name, changes, formula, volume, says",
    [
        (SLIP, ["'Al F'", "'Al Fe'"], "AlFe", 24.617, ""),
        (HYDROXYL, WITH_H, "H2MgO2", 41.015, ""),
        (HYDROXYL, [*WITH_H, "H1 H", "H1 HO"], "H2MgO2", 41.015, "H1 is read as H"),
        (HYDROXYL, ["'Mg'", "CO3+", "'OH'", "O2-"], "CoO2", 41.015, ""),
        (CITATION, [], "Cr2", 23.888, ""),
        (CITATION, ["\x01R\x02", "\n_citation_title\n;\na\x00b\x1b\x7f\x0cc\n;"], "Cr2", 23.888, ""),
        (WRAPPED, [], "Al11Ni11", 264.687, ""),
        (WRAPPED, ["   Ni   Al   Ni", " Ni\nAl\nNi", "    1    1    1", " 1\n1\n1"], "Al11Ni11", 264.687, ""),
        (ORTHO, [], "Mg4", 92.944, ""),
        (ORTHO, ["1/2x", "x/2", "3/2y", "3*y/2", "1/2y", "0.5*y"], "Mg4", 92.944, ""),
        (POINTS, [], "O3SrTi", 59.547, "read as 0 in the sites Ti1 O1"),
        (POINTS, ["Sr1 Sr .5 .5 .5\n", "", "O1 O .5 . .\n", ""], "Ti", 59.547, "read as 0"),
        (CELLS, [], "Ca4F8", 163.04, "2 blocks hold one crystal"),
        (GERMANIUM, [], "Ge2", 45.282, "read as Ge, by its pseudopotential"),
        (GERMANIUM, ["72.63 Ge.pbe-dn-kjpaw", "1 32-ge.GGA.fhi"], "Ge2", 45.282, "read as Ge"),
        (GERMANIUM, ["Si ", "X1 "], "Ge2", 45.282, ""),
        (GERMANIUM, ["72.63 Ge.pbe-dn-kjpaw", "28 sr_Si"], "Si2", 45.282, ""),
    ],
)
def test_ordinary_files_are_read(read, name, changes, formula, volume, says):
    atoms = read(name, sample(name, *changes), says)
    assert atoms.get_chemical_formula() == formula and atoms.get_volume() == pytest.approx(volume, abs=2e-3)


@pytest.mark.parametrize(
    "name, changes, cause",
    [
        (SLIP, [], "formula is Al1 F1, but the sites give Al1 Fe1"),
        (SLIP, ["Fe1 Fe", "FE1 FE3+"], "formula is Al1 F1"),
        (SLIP, UNTYPED, "Fe1 looks like Fe, but the formula has F"),
        (SLIP, [*UNTYPED, "Fe1", "Ni1", "Al F", "Al N"], "looks like Ni"),
        (SLIP, [*UNTYPED, "Fe1", "T1"], "names no element"),
        (SLIP, [*UNTYPED, "Fe1", "H2O", "_chemical_formula_sum 'Al F'", ""], "implies hydrogen"),
        *((HYDROXYL, ["OH", x], "hydrogen") for x in ("OH", "OH-", "O-H", "OD", "(OH)", "H2O", "D2O", "Wat")),
        *((HYDROXYL, ["OH", x], "hydrogen") for x in ("H3O+", "NH3", "NH4+", "ND4", "CH3", "BH4", "CH3NH3")),
        *((HYDROXYL, ["OH", x], "group of atoms") for x in ("CN", "CN-", "CO3", "NO3", "SO4", "SiO4", "SCN")),
        (HYDROXYL, [*WITH_H, "OH", "H2O"], "implies hydrogen"),
        (CITATION, ["a 2.88", "a 2.\x0188"], "not a finite number"),
        (WRAPPED, ["    1    1\nDirect", "Direct"], "do not match"),
        (ORTHO, ["'x+1/2,y+1/2,z'\n", ""], "imply the centring"),
        (POINTS, [".5 . .", ".5 ? ."], "site O1 has no position"),
        (POINTS, ["Ti1 Ti", "H1 H", ".5 . .", ".5 0 0"], "site H1 has no position"),
        (GERMANIUM, ["72.63", "28.086"], "mass of Si, but the pseudopotential"),
        (RANGE, ["(1:2)", "(1:1)"], "too many values"),
        (RANGE, ["(1:2)", "[1]"], "bad index"),
        (RANGE, ["(1:2)", "(0)"], "bad index"),
        (RANGE, ["(1:2) = 0.4, -0.4", "(1) = 0,4"], "decimal comma"),
        (ELK, ["1 2  0 0", "1 3  0 0"], "atom 3 of species 1"),
        (CITATION, ["1 x,y,z,+1\n", "1 x,y,z,+1\n" * 8000], "symmetry operations.*exceed"),
        (XML, ["</structure>", "<species>" * 20000 + "</species>" * 20000 + "</structure>"], "nested"),
        (XML, ["</species>", "<species/></species>"], "nested"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_doubtful_files_are_refused(read, name, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read(Path(name).name, sample(name, *changes))


def test_two_cells_are_compared_as_crystals(read, tmp_path):
    def with_second(other):
        ase.io.write(tmp_path / "other.cif", other)
        return sample(CELLS).partition("data_CaF2-published")[0] + (tmp_path / "other.cif").read_text()

    other = bulk("CaF2", "fluorite", 5.463)
    other.translate([0.3, 0.1, 0.7])
    assert len(read("a.cif", with_second(other), "one crystal")) == 12
    displaced, swapped = other.copy(), other.copy()
    displaced.positions[1] += 0.02
    swapped.symbols = "FCaF"
    for changed in (displaced, swapped, bulk("CaF2", "fluorite", 5.466)):
        with pytest.raises(ValueError, match="several structures"):
            read("a.cif", with_second(changed))


@pytest.mark.parametrize(
    "assignment, expected",
    [
        (START, [5, -5]),
        ("starting_magnetization(:) = 0.1 -0.2", [1.4, -2.8]),
        ("starting_magnetization( 2 : 1 : -1 ) = 0.1, -0.2,", [-2.8, 1.4]),
        ("starting_magnetization(2:) = 0.1", [0, 1.4]),
        ("starting_magnetization(01) = 0.1, -0.1", [1.4, -1.4]),
        ("starting_magnetization = 2*0.1, starting_magnetization(2) = -0.1", [1.4, -1.4]),
        ("starting_magnetization = , 0.1", [0, 1.4]),
        ("starting_magnetization = 0.8, -0.4", [5, -2.5]),
        ("starting_magnetization = 3, -0.5", [3, -0.5]),
        ("starting_magnetization = 2*2, noncolin = T, angle1(1:2) = 0,180", [2, -2]),
    ],
)
def test_espresso_starting_magnetization(read, assignment, expected):
    assert moments(read(RANGE, sample(RANGE, START, assignment))) == expected


@pytest.mark.parametrize(
    "file, electrons",
    [
        ("O.pbe-rrkjus.UPF", 6),
        ("Al.pz-vbc.UPF", 3),
        ("Ti.pz-sp-van_ak.UPF", 12),
        ("Cr.pbe-spn-kjpaw_psl.1.0.0.UPF", 14),
        ("Fe.pbe-nd-rrkjus.UPF", 8),
        ("Fe.pbe-spn-rrkjus_psl.0.2.1.UPF", 16),
        ("I.pbe-n-kjpaw_psl.1.0.0.UPF", 7),
        ("Pt.rel-pbe-n-rrkjus.UPF", 10),
    ],
)
def test_valence_is_that_of_real_pseudopotentials(file, electrons):
    assert valence_electrons(file.partition(".")[0], file) == electrons


@pytest.mark.parametrize(
    "name, changes, expected, total",
    [
        (TOTAL, [], [2], 2),
        (TOTAL, ["nspin = 2, ", "", "n = 2", "n = -2.5"], [-2.5], -2.5),
        (TOTAL, ["tot_magnetization", "constrained_magnetization='total', fixed_magnetization(3)"], [2], 2),
        (RANGE, [START, f"{START}, tot_magnetization = 0"], [5, -5], 0),
        (RANGE, [START, f"{START}, tot_magnetization = 2"], [6, -4], 2),
        (RANGE, [START, "starting_magnetization = 1, -1, tot_magnetization = 3"], [4, -1], 3),
        (RANGE, [START, "tot_magnetization = 3", "Cr2 52 Cr", "O 16 O", "Cr2", "O"], [3, 0], 3),
        (ELK, [], [0.6, -0.6], None),
        (ELK, ["fsmtype\n  2", "fixspin\n  -2"], [1, -1], None),
        (ELK, ["  1 2  0 0 -0.6\n", ""], [0.6, -1], None),
        (ELK, ["  2\n\nmommt", "3\n\nmomfix\n0 0 2\n\nmommt", "0 0 -0.6", "1000 1000 1000"], [0.6, 1.4], 2),
        (ELK, ["  2\n\nmommt", "1\n\nmomfix\n0 0 3\n\nmommt", "-0.002", "0.002"], [1.5, 1.5], 3),
        (ELK, ["  2\n\nmommt", "4\n\nmomfixm\n3\n\nmommt", "0.002", "0"], [1.5, 1.5], 3),
        (ELK, ["  2\n\nmommt", "5\n\nmommtfixm\n1 1 2\n1 2 3\n\nmommt"], [2, -3], None),
        (XML, ['8"/>', '8"><spin fixspin="total FSM" momfix="0 0 0.5"/></groundstate>'], [0.5], 0.5),
    ],
)
def test_fixed_moments_start_the_run(read, name, changes, expected, total):
    atoms = read(Path(name).name, sample(name, *changes), HELD)
    assert moments(atoms) == expected and atoms.info.get("total_moment") == total


def test_the_total_moment_follows_the_cell_and_the_axis(read):
    changes = "  2\n\nmommt", "1\n\nmomfix\n-3 0 0\n\nmommt", "0.002", "0"
    atoms = read("elk.in", sample(ELK, *changes), HELD, primitive=True)
    assert moments(atoms) == [-1.5] and atoms.info["total_moment"] == -1.5
    assert atoms.info["magnetic_axis"].tolist() == [1, 0, 0]


def by_group(system, *rows):
    species = "".join(f"{name} 1 {name}.upf\n" for name in dict.fromkeys(row.split()[0] for row in rows))
    cards = f"ATOMIC_SPECIES\n{species}ATOMIC_POSITIONS crystal_sg\n" + "\n".join(rows)
    return f"&system\n{system}, nat = {len(rows)}\n/\n{cards}\n"


@pytest.mark.parametrize(
    "system, rows, expected, says",
    [
        ("space_group=227, A=5.43", ["Si 8a"], bulk("Si", a=5.43), ""),
        ("space_group=227, origin_choice=2, ibrav=2, A=5.43", ["Si 1/8 1/8 1/8"], bulk("Si", a=5.43), ""),
        ("space_group=194, A=3.2, C=5.2", ["Mg 0.3333 0.6667 0.25"], bulk("Mg", a=3.2, c=5.2), ""),
        (
            "space_group=136, A=4.6, C=2.96",
            ["Ti 2a", "O 4f 0.305"],
            crystal(
                "TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.6, 4.6, 2.96, 90, 90, 90]
            ),
            "",
        ),
        *(
            (
                f"space_group=166, {cell}",
                [row],
                crystal(
                    "Bi",
                    [(0, 0, 0.234)],
                    spacegroup=166,
                    cellpar=[4, 4, 177**0.5, 90, 90, 120],
                    primitive_cell=True,
                ),
                says,
            )
            for cell, row, says in [
                ("A=5, cosAB=0.68", "Bi 2c 0.234", ""),
                ("A=5, cosAB=0.68, rhombohedral=.false.", "Bi 6c 0.234", ""),
                (f"A=4, C={177**0.5}, rhombohedral=.false.", "Bi 0 0 0.234", "hexagonal cell"),
            ]
        ),
        *(
            (
                f"space_group=15, {cell}",
                [row],
                crystal(
                    "S",
                    [(0.1, 0.2, 0.35)],
                    spacegroup=15,
                    cellpar=[7, 8, 9, 90, 120, 90],
                    primitive_cell=True,
                ),
                "",
            )
            for cell, row in [
                ("uniqueb=.true., A=7, B=8, C=9, cosAC=-0.5", "S 8f 0.1 0.2 0.35"),
                ("A=7, B=9, C=8, cosAB=-0.5", "S 0.1 0.35 0.2"),
            ]
        ),
    ],
)
def test_espresso_space_groups(read, system, rows, expected, says):
    atoms = read("a.pwi", by_group(system, *rows), says)
    assert len(atoms) == len(expected) and is_same_crystal(atoms, expected)


def test_espresso_images_share_their_flags(read):
    atoms = read("a.pwi", by_group("space_group=136, A=4.6, C=2.96", "Ti 2a 0 0 0", "O 4f 0.305"))
    assert atoms.constraints[0].index.tolist() == [0, 1]


@pytest.mark.parametrize(
    "system, row, cause",
    [
        ("space_group=231", "Si 1a", "1 to 230"),
        ("space_group=227, ibrav=1", "Si 8a", "needs ibrav = 2"),
        ("space_group=227", "Si 4a", "gives 8 atoms"),
        ("space_group=227", "Si 8z", "no Wyckoff position z"),
        ("space_group=227", "Si 32e", "follow it with x"),
        ("space_group=15, B=6, C=7", "Si 4e 0.1", "uniqueb"),
    ],
)
def test_espresso_space_group_faults(read, system, row, cause):
    with pytest.raises(ValueError, match=cause):
        read("a.pwi", by_group(f"{system}, A=5", row))


@pytest.mark.long
def test_wyckoff_multiplicities():
    """Multiplicities never fall along the letters, and the last is that of the general position."""
    for number in range(16, 231):
        hall = next(h for h in range(1, 531) if spglib.get_spacegroup_type(h).number == number)
        setting = {"1": "1", "H": "H"}.get(spglib.get_spacegroup_type(hall).choice, "")
        system = f"space_group={number}, A=20, B=21, C=22, cosAB=0.3, rhombohedral=.false."
        counts = []
        for letter, formula in zip("abcdefghijklmnopqrstuvwxyzA", wyckoff_positions(number, setting)):
            values = [x for axis, x in zip("xyz", ("0.0713", "0.1931", "0.3379")) if axis in formula]
            counts.append(len(parse_espresso(by_group(system, " ".join(["H", letter, *values]))).atoms))
        rotations = spglib.get_symmetry_from_database(hall)["rotations"]
        assert counts == sorted(counts) and counts[-1] == len(np.unique(rotations, axis=0)), number


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [RANGE, ELK, ORTHO, WRAPPED, "group.pwi"])
def test_damage_gives_a_message(read, name):
    grouped = by_group("space_group=136, A=4.6, C=2.96, tot_magnetization=1", "Ti 2a", "O 4f 0.305")
    text, generator = grouped if name == "group.pwi" else sample(name), np.random.default_rng(0)
    for _ in range(40):
        start = generator.integers(len(text))
        slip = generator.choice(["", " ", "\n", "-", "e99", "/", "0", "*", ":"])
        try:
            read(Path(name).name, text[:start] + slip + text[start + generator.choice([0, 1, 5]) :], ".*")
        except ValueError as error:
            assert re.search("; [a-z]", str(error))
