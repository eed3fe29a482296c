"""Files of other programs and databases give the structure that they mean, or a message with the cause."""

import re
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
import spglib
from ase.build import bulk
from ase.constraints import FixAtoms, FixScaled
from ase.spacegroup import crystal
from ase.units import Bohr
from structure_samples import DATA, moments, read_fixture, sample  # noqa: F401

from jlapw.io.readers.structures import read_structure

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def operations(atoms):
    structure = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    return len(spglib.get_symmetry(structure, symprec=1e-5 * Bohr)["rotations"])


@pytest.mark.parametrize(
    "name, formula, volume, spins, says",
    [
        ("brucite-ho1-label.cif", "H2MgO2", 40.747, None, ""),
        ("salt-default-angles.cif", "Cl4Na4", 179.406, None, ""),
        ("salt-dummy-site.cif", "Cl4Na4", 179.406, None, "left out: C1"),
        ("iron-bfieldc/elk.in", "Fe", 11.797, [1], ""),
        ("POSCAR_rounded_hexagon", "Mg2", 46.463, None, r"P6_3/mmc.*vectors by up to 4.7e-05"),
        ("POSCAR_elements_after_positions", "ClCs", 70.087, None, ""),
        ("silicon-ibrav2.pwi", "Si2", 40.012, None, ""),
        ("copper-exciting/input.xml", "Cu", 11.752, None, ""),
        ("chromium-moments-along-x.xyz", "Cr2", 23.888, [1, -1], r"along \[1.0, 0.0, 0.0\]"),
        ("aluminium-voigt-stress.xyz", "Al", 16.485, None, ""),
        ("chromium.mcif", "Cr2", 23.888, [0.6, -0.6], ""),
        ("POSCAR_ammonium_lead_iodide", "H4I3NPb", 250.047, None, ""),
    ],
)
def test_samples(read, name, formula, volume, spins, says):
    atoms = read(DATA / name, says=says)
    assert atoms.get_chemical_formula() == formula
    assert atoms.get_volume() == pytest.approx(volume, abs=1e-3)
    assert moments(atoms) == (spins or [0] * len(atoms))


BRUCITE, SALT, ANGLES = "brucite-ho1-label.cif", "salt-p1-against-formula.cif", "salt-default-angles.cif"
NO_H, MCIF, PWI = "brucite-without-hydrogen.cif", "chromium.mcif", "silicon-ibrav2.pwi"
TITLE, AFTER, SLAB = "POSCAR_title_b2", "POSCAR_elements_after_positions", "graphene-slab.xsf"
XML, STRESS = "copper-exciting/input.xml", "aluminium-voigt-stress.xyz"
FORMULA = "_chemical_formula_sum 'H2 Mg O2'"


@pytest.mark.parametrize(
    "name, changes, cause",
    [
        (NO_H, [], "formula implies hydrogen"),
        (NO_H, [FORMULA, ""], "attached_hydrogens implies"),
        (NO_H, [FORMULA, "", "0.222 1", "0.222 .", "\nO ", "\nWat1 "], "Wat1 implies"),
        (BRUCITE, ["H2", "H4"], "formula is H4"),
        (BRUCITE, ["Mg O2", "Ca O2"], "formula is H2 Ca1"),
        (SALT, [], "Z is 4"),
        (SALT, ["P 1", "F m -3 m", "Z 4", "Z 2"], "Z is 2"),
        (ANGLES, ["F m -3 m", "P 21/c", "loop_", "_cell_angle_beta ?\nloop_"], "beta a value"),
        (MCIF, ["-x,-y,-z,+1", "-x,-y,-z,-1"], "forbid the moment"),
        (MCIF, ["Cr1 0 0 0.6", "Cr2 0 0 0.6"], "do not match the sites"),
        (MCIF, ["magn_operation.xyz", "magn_ssg_operation.algebraic"], "modulated"),
        (SLAB, [], "vacuum"),
        (SLAB, ["SLAB", "DIM-GROUP\n2 1"], "vacuum"),
        (SLAB, ["SLAB", "POLYMER", "0.0 1.0", "0.0 15.0"], "vector 2.*vacuum"),
        (STRESS, ["T T T", "T T F"], "vacuum"),
        (TITLE, [], "elements are not given"),
        (TITLE, ["B2 NiAl", "B2 Ni"], "elements are not given"),
        (TITLE, ["B2 NiAl", "NiAl", "1 1\nD", "2\nD"], "elements are not given"),
        (TITLE, ["B2 NiAl", "Ga H.75"], "H.75 is pseudo"),
        (AFTER, ["1 1\nD", "2\nD"], "do not match the atom counts"),
        (AFTER, ["Cs", "F F F", "Cl", "F F F"], "elements are not given"),
        ("POSCAR_pseudo_hydrogen", [], "H1.25 is pseudo"),
        (PWI, ["Si.upf", "H.75.upf"], "pseudo-hydrogen"),
        (PWI, ["ibrav = 2", "ibrav = 4"], r"needs C or celldm\(3\)"),
        (PWI, ["ibrav = 2", "ibrav = 15"], "no lattice"),
        (PWI, ["ibrav = 2", "ibrav = 0"], "cell is missing"),
        (PWI, ["ibrav = 2", "ibrav = 2, A = 5.43"], "keep one"),
        (PWI, ["nat = 2", "nat = 3"], "nat is 3"),
        (PWI, ["10.26", "10,26"], "decimal point"),
        (PWI, ["0.25 0.25 0.25", "0,25 0,25 0,25"], "decimal point"),
        (PWI, ["positions alat", "positions crystal_sg"], "space_group"),
        (XML, ["</crystal>", ""], "XML is damaged"),
        (XML, ["<basevect>0 0.5 0.5</basevect>", ""], "cell is missing"),
    ],
)
def test_contradictions_are_refused(read, name, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read(Path(name).name, sample(name, *changes))


@pytest.mark.parametrize(
    "name, changes, formula, says",
    [
        (BRUCITE, [FORMULA, ""], "H2MgO2", "HO1 is read as H"),
        (BRUCITE, ["HO1", "Ho1", "\nO1", "\nOW1"], "H2MgO2", ""),
        (BRUCITE, ["H2 Mg O2", "MG O2 D2"], "H2MgO2", ""),
        (BRUCITE, ["_cell_angle_gamma 120", ""], "H2MgO2", ""),
        (BRUCITE, ["data_brucite", "", "'P -3 m 1'", "P -3 2/m 1"], "H2MgO2", ""),
        (BRUCITE, ["loop_", "_title it's Å\nloop_\n_author\n_town\nA B C\n_k [0 0 0]\nloop_"], "H2MgO2", ""),
        (ANGLES, ["Na ", "HO1 ", "Cl ", "SB1 "], "Ho4Sb4", ""),
        (ANGLES, ["F m -3 m", "P 1"], "ClNa", "alpha is missing"),
        (SALT, ["P 1", "F 4/m -3 2/m"], "Cl4Na4", ""),
        (SALT, ["P 1", "F m -3 m", "Cl Na", "Na4 Cl4"], "Cl4Na4", ""),
        (SALT, ["Z 4", "Z 4\n_exptl_crystal_density_diffrn 0.54"], "ClNa", "Z is 4"),
        ("salt-dummy-site.cif", ["0.25 0.25 0.25", ". . ."], "Cl4Na4", "left out"),
        (
            "salt-dummy-site.cif",
            ["calc_flag", "occupancy", " dum", " 0", " d\n", " 1\n"],
            "Cl4Na4",
            "left out",
        ),
        (MCIF, ["2 x+1/2,y+1/2,z+1/2,-1", "\n".join(f"2 x+{n}/5,y,z,+1" for n in range(1, 5))], "Cr5", ""),
        (SLAB, ["0.0 1.0", "0.0 15.0"], "C2", ""),
        (STRESS, ["T T T", "F F F"], "Al", "vacuum"),
        (STRESS, ['stress="0.01 0.01 0.01 0 0 0"', "virial=[1, 1, 1, 0, 0, 0]"], "Al", ""),
        (AFTER, ["a cubic cell", "Ni Al", "Cs", "! at origin", "Cl", "! in centre"], "AlNi", ""),
        (
            MCIF,
            [
                "2 x+1/2,y+1/2,z+1/2,-1",
                "",
                "-x,-y,-z",
                "-x,-2x+y,-z",
                "gamma 90",
                "gamma 120",
                "a 2.88",
                "a 5.76",
                "0 0 0.6",
                "0 2 0",
            ],
            "Cr",
            "along",
        ),
        (TITLE, ["B2 NiAl", "Ni1 Al1"], "AlNi", ""),
        (TITLE, ["B2 NiAl", "Ni Al ordered alloy"], "AlNi", "from the title"),
        (AFTER, ["a cubic cell", "Ni Al", " Cs", " ! Cs", " Cl", " #Cl1"], "ClCs", ""),
        (AFTER, ["Direct", "Selective\nDirect", "Cs", "F F F Cs", "Cl", "T T T F"], "CsF", ""),
        (PWI, ["Si 28.086 Si.upf", "Cs 12 C.pbe.upf", "Si 0", "Cs 0"], "C2", ""),
        (PWI, ["nat = 2", "nat = 2, tot_charge = 1"], "Si2", "tot_charge is ignored"),
    ],
)
def test_dialects(read, name, changes, formula, says):
    assert read(Path(name).name, sample(name, *changes), says).get_chemical_formula() == formula


def test_magnetic_operations_act_on_axial_vectors(read):
    """Rutile-type MnF2: the screw axis with time reversal turns the moment over, and a mirror does not."""
    changes = ["2 -x,-y,-z,+1", "2 x,y,-z,+1", "x+1/2,y+1/2,z+1/2,-1", "-y+1/2,x+1/2,z+1/2,-1"]
    older = ["symop_magn_operation.xyz", "symop.magn_operation_xyz", "moment.", "moment_"]
    assert moments(read("a.mcif", sample(MCIF, *changes, *older))) == [0.6, -0.6]


def test_moments_on_oblique_axes(read):
    text = sample(MCIF, "gamma 90", "gamma 120", "b 2.88", "b 4", "0 0 0.6", "2 2 0")
    atoms = read("a.mcif", text, r"along \[0.5, 0.866, 0.0\]")
    assert moments(atoms) == [2, -2] and atoms.info["magnetic_axis"] == pytest.approx([0.5, 0.75**0.5, 0])


def test_non_collinear_moments_stay_vectors(read):
    text = sample("chromium-moments-along-x.xyz", "-1 0 0", "0 1 0")
    assert moments(read("a.xyz", text, "non-collinear")) == [[1, 0, 0], [0, 1, 0]]


def test_elk_adds_the_uniform_and_the_local_field(read):
    text = sample("iron-bfieldc/elk.in", "1\n  0.0 0.0 0.0", "2\n0 0 0\n0.5 0.5 0.5 0 0 -0.1")
    assert moments(read("elk.in", text)) == [1, -1]


A, B, C, COSINE, SINE = 4, 5, 6, 0.28, 0.96
TX, TY, TZ = np.sqrt([(1 - COSINE) / 2, (1 - COSINE) / 6, (1 + 2 * COSINE) / 3])
U, V = (TZ - 8**0.5 * TY) / 3**0.5, (TZ + 2**0.5 * TY) / 3**0.5
LATTICES = {
    1: [[4, 0, 0], [0, 4, 0], [0, 0, 4]],
    2: [[-2, 0, 2], [0, 2, 2], [-2, 2, 0]],
    3: [[2, 2, 2], [-2, 2, 2], [-2, -2, 2]],
    -3: [[-2, 2, 2], [2, -2, 2], [2, 2, -2]],
    4: [[4, 0, 0], [-2, 12**0.5, 0], [0, 0, 6]],
    5: A * np.array([[TX, -TY, TZ], [0, 2 * TY, TZ], [-TX, -TY, TZ]]),
    -5: A * np.array([[U, V, V], [V, U, V], [V, V, U]]),
    6: [[4, 0, 0], [0, 4, 0], [0, 0, 6]],
    7: [[2, -2, 3], [2, 2, 3], [-2, -2, 3]],
    8: [[4, 0, 0], [0, 5, 0], [0, 0, 6]],
    9: [[2, 2.5, 0], [-2, 2.5, 0], [0, 0, 6]],
    -9: [[2, -2.5, 0], [2, 2.5, 0], [0, 0, 6]],
    91: [[4, 0, 0], [0, 2.5, -3], [0, 2.5, 3]],
    10: [[2, 0, 3], [2, 2.5, 0], [0, 2.5, 3]],
    11: [[2, 2.5, 3], [-2, 2.5, 3], [-2, -2.5, 3]],
    12: [[4, 0, 0], [B * COSINE, B * SINE, 0], [0, 0, 6]],
    -12: [[4, 0, 0], [0, 5, 0], [C * 0.6, 0, C * 0.8]],
    13: [[2, 0, -3], [B * COSINE, B * SINE, 0], [2, 0, 3]],
    -13: [[2, 2.5, 0], [-2, 2.5, 0], [C * 0.6, 0, C * 0.8]],
    14: [[4, 0, 0], [B * COSINE, B * SINE, 0], [C * 0.6, C * 0.1, C * 0.63**0.5]],
}


@pytest.mark.parametrize("ibrav", LATTICES)
def test_espresso_lattices(read, ibrav):
    fourth = 0.264 if ibrav == 14 else COSINE
    numbers = [A / Bohr, B / A, C / A, fourth, 0.6, COSINE]
    by_index = ", ".join(f"celldm({index}) = {value}" for index, value in enumerate(numbers, 1))
    for lengths in (by_index, f"A={A}, B={B}, C={C}\ncosAB={COSINE} cosAC=0.6 cosBC=0.264"):
        atoms = read("scf.in", sample(PWI, "ibrav = 2, celldm(1) = 10.26", f"ibrav={ibrav}, {lengths}"))
        np.testing.assert_allclose(atoms.cell, LATTICES[ibrav], atol=1e-9)
        np.testing.assert_allclose(atoms.positions[1], [1, 1, 1])


@pytest.mark.parametrize(
    "parameter, cell_unit, edge, unit, position",
    [
        ("", "angstrom", 4, "(alat)", "1/2"),
        ("", "", 4 / Bohr, "{angstrom}", "2.d0"),
        ("A = 2,", "alat", 2, "bohr", 2 / Bohr),
        (f"celldm(1) = {4 / Bohr},", "", 1, "crystal", "2^(-1)"),
    ],
)
def test_espresso_units_moments_and_constraints(read, parameter, cell_unit, edge, unit, position):
    text = (
        f"&SYSTEM ibrav=0, {parameter} nat=2, ntyp=2, nspin=2, input_dft='a/b' ! nat=5\n"
        "starting_magnetization(1)=0.5, starting_magnetization( 2 )=-0.5\n/\n"
        "ATOMIC_SPECIES\nFeup 1 fe_pbe.UPF\nFe2 1 fe_pbe.UPF\n"
        f"ATOMIC_POSITIONS {unit}\nFe2 0 0 0 0 0 0\nFeup {position} {position} {position} 1 1 0\n"
        f"CELL_PARAMETERS {cell_unit}\n{edge} 0 0\n0 {edge} 0\n0 0 {edge}\n"
    )
    atoms = read("fe.in", text)
    np.testing.assert_allclose(atoms.cell, 4 * np.eye(3))
    np.testing.assert_allclose(atoms.positions, [[0, 0, 0], [2, 2, 2]])
    assert moments(atoms) == [-5, 5] and list(atoms.symbols) == ["Fe", "Fe"]
    partial, whole = atoms.constraints
    assert list(whole.index) == [0] and list(partial.index) == [1] and list(partial.mask) == [0, 0, 1]


def test_exciting_stretch_cartesian_fields_and_locks(read):
    sites = '<atom coord="0 0 0" bfcmt="0 0 1"/><atom coord="1 2 3" bfcmt="0 0 -1" lockxyz="true true true"/>'
    text = sample(XML, '<atom coord="0 0 0"/>', sites, 'speciespath="."', 'cartesian="true"')
    text = text.replace('"6.82"', '"8" stretch="1 2 3"').replace('8"/>', '8"><spin/></groundstate>')
    atoms = read("cu.xml", '<?xml version="1.0" encoding="UTF-8"?>\n' + text)
    np.testing.assert_allclose(atoms.cell / Bohr, [[0, 4, 4], [8, 0, 8], [12, 12, 0]])
    np.testing.assert_allclose(atoms.positions[1] / Bohr, [1, 2, 3])
    assert moments(atoms) == [1, -1] and list(atoms.constraints[0].index) == [1]


CRYSTALS = {
    "wurtzite": bulk("ZnO", "wurtzite", 3.2495, c=5.207, u=0.3821),
    "supercell": bulk("Mg") * (3, 1, 2),
    "bismuth": bulk("Bi"),
    "quartz": crystal(
        "SiO",
        [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)],
        spacegroup=154,
        cellpar=[4.916, 4.916, 5.405, 90, 90, 120],
    ),
}


def poscar(atoms, decimals, mode="Direct", padding=""):
    def table(rows):
        return "".join(" ".join(f"{x:.{decimals}f}{padding}" for x in row) + "\n" for row in rows)

    positions = atoms.get_scaled_positions(wrap=False) if mode == "Direct" else atoms.positions
    return (
        f"t\n1\n{table(atoms.cell)}{' '.join(atoms.symbols)}\n{'1 ' * len(atoms)}\n{mode}\n{table(positions)}"
    )


@pytest.mark.parametrize("mode", ["Direct", "Cartesian"])
@pytest.mark.parametrize("decimals, padding", [(4, ""), (5, "0000")])
@pytest.mark.parametrize("name", CRYSTALS)
def test_rounding_is_undone_in_place(read, name, decimals, padding, mode):
    exact = CRYSTALS[name].copy()
    exact.rotate(37, (1, 2, 3), rotate_cell=True)
    text = poscar(exact, decimals, mode, padding)
    atoms = read("POSCAR", text, "symmetrised to .* moved", tolerance=None)
    assert operations(atoms) == operations(exact)
    np.testing.assert_allclose(atoms.positions, exact.positions, atol=10 * 10.0**-decimals)
    np.testing.assert_allclose(atoms.cell, exact.cell, atol=2 * 10.0**-decimals)


@pytest.mark.parametrize("file", ["POSCAR", "a.xyz", "a.xsf", "a.traj"])
@pytest.mark.parametrize("step", [(0.001, 0, 0), (0, 0, 0.001), (0.0004, 0.0007, 0.0005), (0.01, 0.01, 0)])
@pytest.mark.parametrize("name", CRYSTALS)
def test_deliberate_displacements_stay(read, tmp_path, name, step, file):
    atoms = CRYSTALS[name].copy()
    atoms.positions[-1] += step
    ase.io.write(tmp_path / file, atoms)
    np.testing.assert_allclose(read(file).positions, atoms.positions, atol=1e-8, rtol=0)


@pytest.mark.parametrize("changes", [("0.5 0.5 0.5", "0.5 0.5 0.501"), ("0 0 1\n", "0 0 1.0001\n")])
def test_a_change_in_the_last_digit_stays(read, changes):
    assert operations(read("POSCAR", sample(AFTER, *changes))) < 48


def test_thirds_that_a_relaxation_kept_rounded(read):
    text = poscar(CRYSTALS["wurtzite"], 16).replace("0.3333333333333333", "0.3333000000000013")
    text = re.sub(r"0\.66666666666666\d\d", "0.6666999999999987", text).replace("0.1179000", "0.1179123")
    assert operations(read("POSCAR", text.replace("0.6179000", "0.6179123"), "symmetrised")) == 12


def test_cell_follows_the_stated_space_group(read):
    assert operations(read("a.cif", sample(BRUCITE, "b 3.142", "b 3.143"), "symmetrised")) == 12


def test_tolerance(read):
    assert operations(read(DATA / "POSCAR_rounded_hexagon", tolerance=0)) < 24
    text = sample(AFTER, "0.5 0.5 0.5", "0.5 0.5 0.501")
    assert operations(read("POSCAR", text, "2 of 2 atoms", tolerance=0.02)) == 48
    with pytest.raises(ValueError, match="tolerance"):
        read("POSCAR", tolerance=-1)


def test_primitive_cell(read, tmp_path):
    salt = read(DATA / ANGLES, primitive=True)
    np.testing.assert_allclose(salt.cell, 2.82 * (1 - np.eye(3)), atol=1e-12)
    assert list(salt.symbols) == ["Na", "Cl"] and operations(salt) == 48
    assert len(read(DATA / MCIF, primitive=True)) == 2

    iron = bulk("Fe", cubic=True) * (2, 1, 1)
    iron.set_constraint(FixAtoms([1, 3]))
    ase.io.write(tmp_path / "POSCAR", iron)
    atoms = read("POSCAR", primitive=True)
    assert len(atoms) == 2 and list(atoms.constraints[0].index) == [1]
    iron.set_constraint(FixScaled([1, 3], [True, False, False]))
    ase.io.write(tmp_path / "POSCAR", iron)
    assert read("POSCAR", primitive=True).constraints[0].mask.tolist() == [True, False, False]
    skewed = bulk("Cu") * (2, 1, 1)
    skewed.cell[1] += 3 * skewed.cell[2] + skewed.cell[0]
    skewed.set_constraint(FixScaled([0, 1], [True, False, True]))
    ase.io.write(tmp_path / "POSCAR", skewed)
    with pytest.raises(ValueError, match="depends on the cell"):
        read("POSCAR", primitive=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [BRUCITE, MCIF, PWI, XML, AFTER])
def test_damage_never_raises_another_exception(tmp_path, name):
    text, generator, path = sample(name), np.random.default_rng(0), tmp_path / Path(name).name
    for _ in range(150):
        start = generator.integers(len(text))
        end = start + generator.choice([0, 1, 5, len(text)])
        path.write_text(
            text[:start] + generator.choice(["", " ", "\n", "-", "e99", "?", "0", "'"]) + text[end:]
        )
        try:
            read_structure(path)
        except ValueError as error:
            assert ";" in str(error)


def test_common_formats_need_neither_scipy_nor_ase_io():
    """The packages around the readers are stubs, so that only the readers' own imports count."""
    program = f"""
import sys, types
for name in ("jlapw", "jlapw.io", "jlapw.system"):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [{str(DATA.parents[2])!r} + "/" + name.replace(".", "/")]
from jlapw.io.readers.structures import read_structure
for name in {[BRUCITE, "POSCAR_rounded_hexagon", PWI, XML]!r}:
    read_structure({str(DATA)!r} + "/" + name)
assert not {{"scipy", "ase.io", "jax"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
