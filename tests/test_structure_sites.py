"""The readers keep labels, masses and fixed coordinates."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk, make_supercell
from ase.constraints import FixCartesian, FixScaled
from structure_samples import read_fixture, sample  # noqa: F401
from test_structure_files import cif, named, struct

from jlapw.system.crystal import Crystal
from jlapw.system.sites import checked_labels, fixed_from_constraints, free_projectors

CUBE, VECTORS = [3, 3, 3, 90, 90, 90], "3 0 0\n0 3 0\n0 0 3\n"


def pair(name, a, b):
    """A cube with `a` at its corner and `b` at its centre."""
    species = '<species speciesfile="{}.xml"><atom coord="{}"/></species>'.format
    basis = "".join(f"<basevect>{row}</basevect>" for row in VECTORS.splitlines())
    charge = 1 if a in "HDT" else 26
    return {
        "POSCAR": f"t\n1\n{VECTORS}{a} {b}\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n",
        "a.xyz": f'2\nLattice="3 0 0 0 3 0 0 0 3"\n{a} 0 0 0\n{b} 1.5 1.5 1.5\n',
        "a.xsf": f"PRIMVEC\n{VECTORS}PRIMCOORD\n2 1\n{a} 0 0 0\n{b} 1.5 1.5 1.5\n",
        "a.cif": cif(CUBE, "", f"{a} 0 0 0 1\n{b} 0.5 0.5 0.5 1").replace("label", "type_symbol"),
        "a.struct": struct("P", CUBE, [(a, charge, [(0, 0, 0)]), (b, charge, [(0.5, 0.5, 0.5)])]),
        "elk.in": f"avec\n{VECTORS}\natoms\n2\n'{a}.in'\n1\n0 0 0\n'{b}.in'\n1\n0.5 0.5 0.5\n",
        "input.xml": f"<structure><crystal>{basis}</crystal>{species(a, '0 0 0')}{species(b, '.5 .5 .5')}</structure>",
        "a.pwi": (
            f"&system ibrav=1, A=3, nat=2 /\nATOMIC_SPECIES\n{a} 1 x.upf\n{b} 0 x.upf\n"
            f"ATOMIC_POSITIONS crystal\n{a} 0 0 0\n{b} 0.5 0.5 0.5\n"
        ),
    }[name]


def labels(atoms):
    if not atoms.has("labels"):
        return None
    return " ".join(checked_labels(atoms.arrays["labels"], atoms.get_chemical_symbols()))


DECLARING, NUMBERING = ["POSCAR", "a.struct", "elk.in", "input.xml", "a.pwi"], ["a.xyz", "a.xsf", "a.cif"]


@pytest.mark.parametrize("name", DECLARING + NUMBERING)
@pytest.mark.parametrize("other, mass", [("H", 1.008), ("T", 3.016)])
def test_hydrogen_isotopes(read, name, other, mass):
    atoms = read(name, pair(name, "D", other), "tritium" * ((name, other) == ("a.cif", "T")), primitive=True)
    assert list(atoms.symbols) == ["H", "H"] and labels(atoms) is None
    assert atoms.get_masses() == pytest.approx([2.014, mass], abs=1e-3)


def test_deuterium_by_label_or_formula(read):
    brucite = "brucite-ho1-label.cif"
    for changes in (["HO1", "D1"], ["H2 Mg", "D2 Mg"]):
        assert read(brucite, sample(brucite, *changes)).get_masses().min() == pytest.approx(2.014, abs=1e-3)


@pytest.mark.parametrize(
    "symbol, word, mass, says",
    [
        *(("Fe", word, None, "") for word in ("55.845", "55.847", "55.85", "56", "55.0", "1.0", "0", "-1")),
        *(("H", word, None, "") for word in ("1", "1.00794")),
        ("C", "12.000", None, ""),
        ("Cl", "35.5", None, ""),
        ("H", "2.0", 2.0141, "H-2"),
        ("Li", "6", 6, "Li-6"),
        ("Li", "7.016", 7.016, "Li-7"),
        ("C", "13.00335", 13.00335, "C-13"),
        ("O", "18", 18, "O-18"),
        ("Fe", "56.935", 56.935, "Fe-57"),
        ("Ni", "58.933", None, "no isotope"),
        ("Ge", "28.086", None, "no isotope"),
        ("Fe", "100", None, "no isotope"),
    ],
)
def test_espresso_masses(read, symbol, word, mass, says):
    name = "iron-total-moment.pwi"
    text = sample(name, "55.845", word, "Fe", symbol, "nspin = 2, tot_magnetization = 2", "")
    masses = read(name, text, says).arrays.get("masses")
    assert masses is None if mass is None else masses == pytest.approx([mass], abs=1e-4)


@pytest.mark.parametrize("name", DECLARING)
def test_declared_species_stay_apart(read, name):
    assert labels(read(name, pair(name, "Fe1", "FE2"), primitive=True)) == "Fe1 Fe2"
    assert labels(read(name, pair(name, "Fe", "Fe_up"), primitive=True)) == "Fe Fe_up"


@pytest.mark.parametrize(
    "name, a, b, expected",
    [
        ("elk.in", "Fe", "Fe", "Fe1 Fe2"),
        ("input.xml", "Fe", "Fe", "Fe1 Fe2"),
        ("elk.in", "Fe-lo", "Al", None),
        ("POSCAR", "Fe", "Fe", None),
        ("POSCAR", "Fe_pv/1a2b", "Al", None),
        ("a.struct", "Fe", "Fe", None),
        ("a.struct", "Fe 1", "Fe=2", "Fe1 Fe_2"),
        ("a.pwi", "Fe1", "Al", "Fe1 Al"),
        ("a.xyz", "Fe1", "Fe2", None),
        ("a.xsf", "Fe1", "Al1", "Fe1 Al1"),
        ("a.xsf", "26", "Al3+", None),
    ],
)
def test_names_become_labels_only_where_they_say_something(read, name, a, b, expected):
    assert labels(read(name, pair(name, a, b))) == expected


def test_an_element_listed_twice_in_a_poscar(read):
    def poscar(names, counts):
        return f"t\n1\n{VECTORS}{names}\n{counts}\nDirect\n0 0 0\n.5 .5 0\n.5 0 .5\n0 .5 .5\n"

    assert labels(read("POSCAR", poscar("Fe Fe O", "1 1 2"))) == "Fe1 Fe2 O O"
    assert labels(read("POSCAR", poscar("Fe O Fe", "1 2 1"))) is None


def test_cif_labels_never_lower_the_symmetry(read):
    cell = bulk("Si", cubic=True)
    rows = [f"Si{n} {x} {y} {z} 1" for n, (x, y, z) in enumerate(cell.get_scaled_positions(), 1)]
    atoms = read("a.cif", cif(cell.cell.cellpar(), named("P 1"), "\n".join(rows)), primitive=True)
    assert len(atoms) == 2 and labels(atoms) is None
    heusler = cif([5.8] * 3 + [90] * 3, named("F m -3 m"), "Al 0 0 0 1\nFe1 .5 .5 .5 1\nFE2 .25 .25 .25 1")
    assert labels(read("a.cif", heusler, primitive=True)) == "Al Fe1 Fe2 Fe2"
    carbon = cif(CUBE, "_chemical_formula_sum C2", "Ca 0 0 0 1\nC[1] 0.1 0.2 0.4 1\nC3 0.5 0.3 0.6 1")
    assert labels(read("a.cif", carbon)) == "C_Ca C_1_ C3"


def test_a_tolerance_does_not_join_labelled_atoms(read):
    def poscar(names):
        return f"t\n1\n6 0 0\n0 3 0\n0 0 3\n{names}\n1 1 2\nDirect\n0 0 0\n.5 0 0\n.245 0 0\n.755 0 0\n"

    assert read("POSCAR", poscar("Ni1 Ni2 O"), tolerance=0.2).positions[2, 0] == pytest.approx(1.47)
    alike = poscar("Ni O").replace("1 1 2", "2 2")
    assert read("POSCAR", alike, "moved", tolerance=0.2).positions[2, 0] == pytest.approx(1.5)


def test_extended_xyz_keeps_all_three(read, tmp_path):
    carried = {"labels": ["Fe#1", "Fe2'"], "masses": [57, 55.845], "fixed": [[1, 1, 0], [1, 1, 1]]}
    crystal = Crystal(5 * np.eye(3), [[0, 0, 0], [2.5, 2.5, 2.5]], ["Fe"] * 2, **carried)
    crystal.to_ase().write(tmp_path / "a.xyz")
    again = Crystal.from_ase(read("a.xyz", primitive=True))
    assert (again.labels, again.masses, again.fixed) == (crystal.labels, crystal.masses, crystal.fixed)


@pytest.mark.parametrize("name, kind", [("POSCAR", FixScaled), ("a.xyz", FixCartesian)])
@pytest.mark.parametrize("mask", [(True, True, False), (False, False, True)])
def test_the_primitive_cell_leaves_the_same_moves_free(read, tmp_path, name, kind, mask):
    def free(atoms):
        fixed, axes, lost = fixed_from_constraints(atoms)
        assert not lost
        return free_projectors(fixed, atoms.cell.array if axes == "cell" else np.eye(3))

    large = make_supercell(bulk("Mg"), [[2, 1, 0], [0, 1, 0], [0, 0, 1]])
    large.set_constraint(kind(np.flatnonzero(large.positions[:, 2] < 1), mask))
    ase.io.write(tmp_path / name, large)
    atoms = read(name, primitive=True)
    assert len(atoms) == 2
    np.testing.assert_allclose(free(atoms), free(large)[:2], atol=1e-9)
