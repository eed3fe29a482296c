"""Structure files as people save them give the clean file's result, or a message with the cause."""

import gzip
import pickle
import random
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.geometry import cellpar_to_cell
from ase.spacegroup import crystal
from ase.units import Bohr

from jlapw.io.readers.fields import parse_coordinate
from jlapw.io.readers.structures import read_structure
from jlapw.io.readers.text import MAX_FILE_BYTES
from jlapw.system.limits import MAX_ATOMS


def cif(cellpar, symmetry, sites):
    tags = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    cell = "".join(f"_cell_{tag} {value}\n" for tag, value in zip(tags, cellpar))
    columns = "".join(
        f"_atom_site_{tag}\n" for tag in ["label", "fract_x", "fract_y", "fract_z", "occupancy"]
    )
    return f"data_x\n# café\n{cell}{symmetry}\nloop_\n{columns}{sites}\n"


def named(group):
    return f"_symmetry_space_group_name_H-M '{group}'"


def struct(lattice, cellpar, sites):
    text = f"café\n{lattice:4}LATTICE,NONEQUIV.ATOMS:{len(sites):3}194_P63/mmc\nMODE OF CALC=RELA unit=ang\n"
    text += "".join(f"{value:10.6f}" for value in [*np.divide(cellpar[:3], Bohr), *cellpar[3:]]) + "\n"
    for index, (name, charge, positions) in enumerate(sites, 1):
        first, *others = [f"{-index:4}: X={x:.8f} Y={y:.8f} Z={z:.8f}\n" for x, y, z in positions]
        text += f"ATOM{first}          MULT={len(positions):2}          ISPLIT= 4\n"
        text += "".join(f"    {line}" for line in others)
        text += f"{name:10} NPT=  781  R0=0.00005000 RMT=    2.0000   Z: {charge:.1f}\n"
        text += "LOCAL ROT MATRIX:    1.0 0.0 0.0\n    0.0 1.0 0.0\n    0.0 0.0 1.0\n"
    return text + "   0      NUMBER OF SYMMETRY OPERATIONS\n"


HCP = [2.5, 2.5, 4.07, 90, 90, 120]
HCP_SITES = [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]
COBALT = Atoms("Co2", scaled_positions=HCP_SITES, cell=HCP, pbc=True)
VECTORS = "2.5 0 0\n-1.25 2.165063509 0\n0 0 4.07\n"
CARTESIAN = "Co 0 1.443375673 1.0175\nCo 1.25 0.721687836 3.0525\n"
FRACTIONAL = "0.3333 0.6667 0.25\n0.6667 0.3333 0.75\n"
FILES = {
    "co.cif": cif(HCP, named("P 63/m m c"), "Co 0.3333 0.6667 0.25 1.0"),
    "POSCAR": f"café\n1.0\n{VECTORS}Co\n2\nDirect\n{FRACTIONAL}",
    "co.xsf": f"# café\nDIM-GROUP\n3 1\nPRIMVEC\n{VECTORS}PRIMCOORD\n2 1\n{CARTESIAN}",
    "co.xyz": f'2\nLattice="{" ".join(VECTORS.split())}" Properties=species:S:1:pos:R:3 a=café\n{CARTESIAN}',
    "co.struct": struct("H", HCP, [("Co", 27, HCP_SITES)]),
    "elk.in": (
        f"! café\nnotes\natoms of cobalt\n\ntasks\n0\n\nscale in bohr\n{1 / Bohr}d0\n\n"
        f"avec\n{VECTORS}\natoms\n1 : nspecies\n'Co.in'\n2\n{FRACTIONAL}"
    ),
}
SAVINGS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "uncertainty": lambda text: text.replace("4.07", "4.07(2)").encode(),
    "charge": lambda text: text.replace("Co", "Co2+").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, contents, **options):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return read_structure(tmp_path / name, **options)

    return write_and_read


def assert_same(atoms, expected):
    """The same cell and the same atoms, in any order and any periodic image."""
    assert atoms.pbc.all() and len(atoms) == len(expected)
    np.testing.assert_allclose(atoms.cell, expected.cell, atol=2e-6)
    offsets = atoms.get_scaled_positions()[:, None] - expected.get_scaled_positions()
    coincide = np.abs(offsets - np.rint(offsets)).max(axis=2) < 1e-7
    assert (coincide & (atoms.numbers[:, None] == expected.numbers)).any(axis=0).all()


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_clean_result(read, name, saving):
    assert_same(read(name, SAVINGS[saving](FILES[name])), COBALT)


@pytest.mark.parametrize("name", FILES)
def test_file_names(read, name):
    assert_same(read(name.swapcase(), FILES[name]), COBALT)
    assert_same(read(name + ".txt", FILES[name]), COBALT)
    assert_same(read(name + ".gz", gzip.compress(FILES[name].encode())), COBALT)


def test_format_option(read):
    assert_same(read("cobalt", FILES["POSCAR"], format="POSCAR"), COBALT)
    with pytest.raises(ValueError, match="not recognised"):
        read("cobalt", FILES["POSCAR"])
    with pytest.raises(ValueError, match="did you mean 'vasp'"):
        read("cobalt", FILES["POSCAR"], format="vsap")


def test_silicon_example():
    atoms = read_structure(Path(__file__).parents[1] / "examples" / "si.cif")
    assert atoms.get_chemical_formula() == "Si2"
    assert atoms.get_volume() == pytest.approx(5.431**3 / 4)
    assert atoms.get_distance(0, 1) == pytest.approx(5.431 * 3**0.5 / 4)


@pytest.mark.parametrize(
    "word, exact",
    [("0.333", 1 / 3), ("-.6667", -2 / 3), ("0.6666", 2 / 3), ("0.08333", 1 / 12), ("3.333d-1", 1 / 3)],
)
def test_rounded_fractions_are_restored(word, exact):
    assert parse_coordinate(word) == exact


@pytest.mark.parametrize(
    "word", ["0.33", "0.3334", "0.3332", "0.33330", "0.2501", "0.2499", "0.417", "0.0001"]
)
def test_displaced_atoms_stay(word):
    assert parse_coordinate(word) == float(word)


@pytest.mark.parametrize("name", ["a.cif", "POSCAR", "a.xsf", "a.xyz", "a.traj", "a.json", "a.db", "a@b.gen"])
def test_files_written_by_ase(tmp_path, name):
    atoms = Atoms("FeO2", cell=[4, 5, 6, 80, 95, 110], pbc=True)
    atoms.set_scaled_positions(np.random.default_rng(0).random((3, 3)).round(5))
    ase.io.write(tmp_path / name, atoms)
    assert_same(read_structure(tmp_path / name), atoms)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "POSCAR"])
def test_moments_and_constraints_are_kept(tmp_path, name):
    atoms = bulk("Fe", cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    atoms.set_constraint(FixAtoms([1]))
    ase.io.write(tmp_path / name, atoms)
    result = read_structure(tmp_path / name)
    assert list(result.constraints[0].index) == [1]
    assert name == "POSCAR" or list(result.get_initial_magnetic_moments()) == [2, -2]


def test_column_of_calculated_moments(read):
    text = '1\nLattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3:magmoms:R:1\nFe 0 0 0 2.2\n'
    assert read("a.xyz", text).get_initial_magnetic_moments() == [2.2]


def test_poscar_dialects(read):
    flags = "selective\ndirect\n1/3 2/3 .25 .false. f F Co\n2/3 1/3 .75 t t t ! top\n\n0 0 0\n0 0 0\n"
    atoms = read("POSCAR", f"Co\n{-COBALT.get_volume()}\n{VECTORS}2\n{flags}")
    assert_same(atoms, COBALT)
    assert list(atoms.constraints[0].index) == [0]


@pytest.mark.parametrize(
    "symmetry, number, setting, cellpar",
    [
        (named("F d -3 m :1"), 227, 1, [20, 20, 20, 90, 90, 90]),
        (named("F d -3 m Z"), 227, 2, [20, 20, 20, 90, 90, 90]),
        (named("Fm3m"), 225, 1, [20, 20, 20, 90, 90, 90]),
        (named("R -3 m"), 166, 1, [29, 29, 20, 90, 90, 120]),
        (named("R -3 m"), 166, 2, [9, 9, 9, 70, 70, 70]),
        (named("P21/c"), 14, 1, [7, 8, 9, 90, 100, 90]),
        (named("C m m e"), 67, 1, [7, 8, 9, 90, 90, 90]),
        (named("Cmca"), 64, 1, [7, 8, 9, 90, 90, 90]),
        ("_space_group_IT_number 62", 62, 1, [7, 8, 9, 90, 90, 90]),
        ("_space_group_name_Hall '-P 2ac 2n'", 62, 1, [7, 8, 9, 90, 90, 90]),
        (
            "loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\n\n'-X, 0.5+y, -z' # screw",
            4,
            1,
            [7, 8, 9, 90, 100, 90],
        ),
    ],
)
def test_cif_space_groups(read, symmetry, number, setting, cellpar):
    expected = crystal("Si", [(0.07, 0.16, 0.29)], spacegroup=number, setting=setting, cellpar=cellpar)
    assert_same(read("a.cif", cif(cellpar, symmetry, "SI1 0.07 0.16 0.29 ?")), expected)


def test_cif_special_position_is_made_exact(read):
    assert_same(read("a.cif", cif(HCP, named("P63/mmc"), "Co 0.333300 0.666700 0.25 1")), COBALT)


@pytest.mark.parametrize(
    "lattice, gamma, centrings",
    [
        ("P", 100, []),
        ("F", 90, [(0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]),
        ("B", 90, [(0.5, 0.5, 0.5)]),
        ("CXY", 90, [(0.5, 0.5, 0)]),
        ("CYZ", 90, [(0, 0.5, 0.5)]),
        ("CXZ", 90, [(0.5, 0, 0.5)]),
        ("CXZ", 110, [(0.5, 0, 0.5)]),
    ],
)
def test_wien2k_centred_lattices(read, lattice, gamma, centrings):
    cellpar, site = [4, 5, 6, 90, 90, gamma], (0.1, 0.2, 0.35)
    atoms = read("a.struct", struct(lattice, cellpar, [("Fe1", 26, [(0, 0, 0)]), ("O 2", 8, [site])]))
    conventional = cellpar_to_cell(cellpar)
    assert np.linalg.det(atoms.cell) == pytest.approx(np.linalg.det(conventional) / (1 + len(centrings)))
    translations = atoms.cell.scaled_positions(np.array([*np.eye(3), *centrings]) @ conventional)
    np.testing.assert_allclose(translations, np.rint(translations), atol=1e-6)
    np.testing.assert_allclose(atoms.positions[1], site @ conventional, atol=1e-6)
    assert list(atoms.symbols) == ["Fe", "O"]


def test_wien2k_rhombohedral_bismuth(read):
    sites = [("Bi", 83, [(0.234,) * 3, (0.766,) * 3])]
    atoms = read("a.struct", struct("R", [4.546, 4.546, 11.862, 90, 90, 90], sites))
    np.testing.assert_allclose(atoms.cell.cellpar(), [4.746] * 3 + [57.23] * 3, atol=5e-3)
    assert atoms.get_distance(0, 1, mic=True) == pytest.approx(3.07, abs=0.01)


def test_elk_scales_molecule_and_fields(read):
    text = (
        "avec\n1, 1, 0\n0 1 0\n2*0.0 1.D0\n\nscale\n1.d1 : bohr\n\nscale1\n2\n\nscalez\n3\n\n!scale2\n!9\n"
        "molecule\n.true.\n\nspinpol\nT\n\natoms\n1\n'../Fe.in'\n2\n0.3333 0 0 0 0 0.01\n0 0 4 0 0 -0.01\n"
    )
    atoms = read("elk.in", text)
    np.testing.assert_allclose(atoms.cell / Bohr, [[20, 20, 0], [0, 10, 0], [0, 0, 30]])
    np.testing.assert_allclose(atoms.positions / Bohr, [[0.3333, 0, 0], [0, 0, 4]])
    assert list(atoms.get_initial_magnetic_moments()) == [1, -1]


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("co.cif", "0.25 1.0", "0.25 0.5", "partial occupancy"),
        ("co.cif", "0.25 1.0", "0.25 1.0\nFe 0.6667 0.3333 0.75 1", "doubled"),
        ("co.cif", "0.25 1.0", "0.25", "incomplete row"),
        ("co.cif", "_cell_length_c 4.07", "", "cell is missing"),
        ("co.cif", "gamma 120", "gamma 180", "singular"),
        ("co.cif", "gamma 120", "gamma 90", "does not fit"),
        ("co.cif", "P 63/m m c", "P 64/q", "unknown space group"),
        ("POSCAR", "0.6667 0.3333 0.75", "1.3333 0.6667 -0.75", "doubled"),
        ("POSCAR", "0 0 4.07", "5 0 0", "singular"),
        ("POSCAR", "0.75", "NaN", "not a finite number"),
        ("POSCAR", "0.75", "0,75", "decimal point"),
        ("POSCAR", "Co\n2", "Co\n1", "more positions"),
        ("POSCAR", "Co\n2", "Co\n3", "ends before atom 3"),
        ("POSCAR", "Co\n2", "Co\n9999999999", "limit of 1000 atoms"),
        ("POSCAR", "Co\n", "Cq\n", "unknown element"),
        ("co.xsf", "PRIMVEC", "CONVVEC", "cell is missing"),
        ("co.xsf", "2 1", "1 1", "more positions"),
        ("co.xyz", "Lattice", "Box", "cell is missing"),
        ("co.xyz", "2\nLattice", f"{MAX_ATOMS + 1}\nLattice", "limit of 1000 atoms"),
        ("co.struct", "Z: 27.0", "Z: 26.5", "virtual crystal"),
        ("co.struct", "H   ", "Q   ", "unknown lattice type"),
        ("co.struct", "MULT= 2", "MULT= 3", "MULT=3"),
        ("elk.in", "avec", "avex", "cell is missing"),
        ("elk.in", "'Co.in'\n2", "'Co.in'\n1", "more lines"),
        ("elk.in", "0.75", "0,75", "decimal comma"),
    ],
)
def test_faults_are_named(read, name, old, new, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read(name, FILES[name].replace(old, new))


def test_origin_choice_is_not_guessed(read):
    with pytest.raises(ValueError, match="'Fd-3m:1' or 'Fd-3m:2'"):
        read("a.cif", cif([5.431] * 3 + [90] * 3, named("Fd-3m"), "Si 0 0 0 1"))


@pytest.mark.parametrize("name", ["co.cif", "POSCAR", "co.xsf", "co.xyz", "co.struct"])
def test_several_structures_are_refused(read, name):
    with pytest.raises(ValueError, match="several structures"):
        read(name, FILES[name] * 2)


@pytest.mark.parametrize("name", [*FILES, "unknown"])
@pytest.mark.parametrize(
    "contents, cause", [(b"", "empty"), (b" \n", "empty"), (bytes(range(256)), "binary")]
)
def test_files_without_text(read, name, contents, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read(name, contents)


def test_size_limit_holds_after_decompression(read):
    with pytest.raises(ValueError, match="16 MiB"):
        read("a.cif.gz", gzip.compress(b" " * (MAX_FILE_BYTES + 1), 1))


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(FileNotFoundError, match="a.cif"):
        read_structure(tmp_path / "a.cif")
    with pytest.raises(ValueError, match="directory"):
        read_structure(tmp_path)


@pytest.mark.parametrize("name", ["a.traj", "a.pkl", "a.db"])
def test_pickles_are_not_loaded(read, name):
    with pytest.raises(ValueError, match=name):
        read(name, b"PickleTrajectory" + pickle.dumps(COBALT))


@pytest.mark.parametrize("name", FILES)
def test_damage_never_raises_another_exception(read, name):
    text, generator = FILES[name], random.Random(0)
    for _ in range(60):
        start = generator.randrange(len(text))
        end = start + generator.choice([0, 1, 5, len(text)])
        try:
            read(name, text[:start] + generator.choice(["", " ", "\n", "-", "e99", "?"]) + text[end:])
        except ValueError as error:
            assert name in str(error) and ";" in str(error)
