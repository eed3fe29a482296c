"""The input of ABINIT and CASTEP gives the structure that those programs read."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.units import Bohr
from structure_samples import moments, read_fixture  # noqa: F401

import jlapw

PAIR = "acell 3*5.45\nnatom 2 ntypat 1 typat 2*1 znucl 24\nxred 3*0 3*1/2\n"
FCC = "rprim 0 .5 .5  .5 0 .5  .5 .5 0\nznucl 13\n"
CUBE = "%block lattice_cart\n2.88 0 0\n0 2.88 0\n0 0 2.88\n%endblock lattice_cart\n"


def cell_file(first="", second="", lattice=CUBE):
    return (
        f"{lattice}%block positions_frac\nCr 0 0 0 {first}\nCr .5 .5 .5 {second}\n%endblock positions_frac\n"
    )


@pytest.mark.parametrize(
    "text, volume",
    [
        ("acell 3*7.6\n" + FCC, (7.6 * Bohr) ** 3 / 4),
        ("! acell 9 9 9\n# acell 8 8 8\nACELL = 4.0, 4.0d0, 4.0 Angstr ! was 5\n" + FCC, 16),
        ("acell *0.4 nm ecut 300 eV\n" + FCC, 16),
        ("acell 3*4 angstrom scalecart 1 1 2 ndtset 2 ecut1 5\n" + FCC, 32),
        ("acell 3*4 angstrom angdeg 3*60 znucl 13.0", 64 / np.sqrt(2)),
        ("acell 2*3 5 Angstrom\nangdeg 90 90 120 znucl 12", 45 * np.sqrt(0.75)),
        ("acell 2*3 5 Angstrom\nrprim 1 1.0-110 0 -1/2 sqrt(3/4) 0 0 0 1 znucl 12", 45 * np.sqrt(0.75)),
    ],
)
def test_abinits_cells(read, text, volume):
    assert read("run.in", text).get_volume() == pytest.approx(volume)


def test_abinits_cartesian_positions_and_types(read):
    text = "acell 3*3 angstrom natom 2 ntypat 2 typat 1 2 znucl 2*26\n"
    for positions in "xangst 3*0 3*1.5", "xcart 3*0 3*1.5 Angstrom", f"xcart 3*0 3*{1.5 / Bohr}":
        atoms = read("run.abi", text + positions)
        assert np.allclose(atoms.positions[1], 1.5) and atoms.arrays["labels"].tolist() == ["Fe1", "Fe2"]


@pytest.mark.parametrize(
    "name, text, expected, says",
    [
        ("a.abi", PAIR + "nspden 2 spinat 0 0 1.5 0 0 -1.5", [1.5, -1.5], ""),
        ("a.abi", PAIR + "nsppol 2 spinat 2*0 2 *0", [2, 0], ""),
        ("a.abi", PAIR + "nsppol 2", [0, 0], ""),
        ("a.abi", PAIR + "nsppol 2 spinmagntarget 3", [1.5, 1.5], "fixes"),
        ("a.abi", PAIR + "nspinor 2 nspden 4 spinat 1 0 0 0 1 0", [[1, 0, 0], [0, 1, 0]], "non-collinear"),
        ("a.abi", PAIR + "spinat 0 0 1 0 0 1", [0, 0], "spinat is ignored"),
        ("a.cell", cell_file("spin=1.5", "Spin = -1.5 label=b"), [1.5, -1.5], ""),
        ("a.cell", cell_file("magmom : 2", "! SPIN=2"), [2, 0], ""),
        ("a.cell", cell_file("SPIN 1 0 0", "SPIN= 0 1 0"), [[1, 0, 0], [0, 1, 0]], "non-collinear"),
    ],
)
def test_moments(read, name, text, expected, says):
    assert moments(read(name, text, says)) == expected


@pytest.mark.parametrize(
    "lattice, side",
    [
        (CUBE.replace("2.88 0 0", "ANG\n2.88 1.000000000000000-110 0 # 3 0 0"), 2.88),
        ("%BLOCK LATTICE_ABC\na0\n5.4 5.4 5.4\n90 90 90\n%ENDBLOCK LATTICE_ABC\n", 5.4 * Bohr),
        ("!" + CUBE.replace("\n", "\n!") + "\n" + CUBE.replace("2.88", "0.3").replace("t\n0", "t\nnm\n0"), 3),
    ],
)
def test_casteps_cells(read, lattice, side):
    atoms = read("a.cell", cell_file(lattice=lattice))
    assert np.allclose(atoms.cell, side * np.eye(3)) and np.allclose(atoms.positions[1], side / 2)


def test_casteps_species_masses_and_constraints(read):
    text = (
        cell_file().replace("Cr .5", "Cr:b .5")
        + "%block species_mass\namu\nCr:b 54\n%endblock species_mass\n"
    )
    text += (
        "%block ionic_constraints\n1 Cr 1 1 0 0\n2 Cr 1 0 1 0\n3 Cr:b 1 0 0 1\n%endblock ionic_constraints"
    )
    atoms = read("a.cell", text)
    assert atoms.arrays["labels"].tolist() == ["Cr", "Cr_b"] and atoms.get_masses()[1] == 54
    forces = np.ones((2, 3))
    for constraint in atoms.constraints:
        constraint.adjust_forces(atoms, forces)
    assert np.allclose(forces, [[0, 0, 1], [1, 1, 0]])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("format", ["abinit-in", "castep-cell"])
def test_what_ase_writes(read, tmp_path, format):
    atoms = bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38)
    atoms.set_constraint(FixAtoms([0]))
    ase.io.write(tmp_path / "written", atoms, format)
    back = read("written")
    assert np.allclose(back.cell, atoms.cell, atol=1e-5) and back.symbols.formula == atoms.symbols.formula
    assert np.allclose(back.positions, atoms.positions, atol=1e-5)
    assert any(jlapw.Crystal.from_ase(back).fixed[0]) == (format == "castep-cell")


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("a.abi", PAIR + "acell 3*6", "twice"),
        ("a.abi", PAIR + "ndtset 2 acell2 3*6", "dataset"),
        ("a.abi", PAIR + "spgroup 229 natrd 1", "natrd"),
        ("a.abi", PAIR.replace("3*1/2", ""), "xred needs 6"),
        ("a.abi", PAIR.replace("3*5.45", "5,45 5,45 5,45"), "decimal point"),
        ("a.cell", cell_file("MIXTURE=(1 0.5)"), "occupancy"),
        ("a.cell", cell_file().replace("t\n2.88", "t\nfeet\n2.88"), "unknown unit"),
        ("a.cell", cell_file().rpartition("%")[0], "endblock"),
        ("inp.xml", '<?xml version="1.0"?>\n<fleurInput fleurInputVersion="0.35"/>', "FLEUR"),
        ("mo.in", "Molybdenum\n&input film=f /\n", "FLEUR"),
    ],
)
def test_refusals(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(name, text)
