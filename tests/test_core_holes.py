"""Core holes and binding energies."""

import json
import shlex

import equinox as eqx
import jax
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.units import Hartree
from click.testing import CliRunner
from radial_atom import total_energy
from systems import FCC, ROOT, converge, silicon_crystal, slope

import jlapw
from jlapw.cli.commands import commands
from jlapw.cycle.state import last_solution
from jlapw.cycle.validation import require_matching
from jlapw.properties.core_spectra.hole_energies import photon_offset
from jlapw.properties.fields import charged_cells
from jlapw.runtime.modules import changed, replaced
from jlapw.workflows import calculator_keywords
from jlapw.workflows.core_holes import hole_cells

HOLE = jlapw.CoreHole(0, "1s")
SOLVER = jlapw.Solver(density_tolerance=1e-6)


def diamond(charge=None):
    return jlapw.Crystal(3.37 * FCC, [[0, 0, 0], [1.685] * 3], ["C", "C"], charge=charge)


def with_hole(electrons, level="1s", **keywords):
    plain = {"xc": "lda", "relativity": "none", "smearing": jlapw.FermiDirac(0.01), "spin": True}
    return jlapw.Model(**plain | keywords, core_hole=jlapw.CoreHole(0, level, electrons))


@pytest.fixture(scope="module")
def half_hole():
    return converge(diamond(0.2), with_hole(0.5), SOLVER, kpts=(2, 2, 2), lmax_apw=6, lmax_potential=4)


def rerun(state, electrons):
    model = with_hole(electrons)
    return jlapw.run(state.crystal, model, state.basis, state.solver, progress=False).check()


def test_xas_of_a_stored_hole_is_its_core_spectrum(half_hole, command):
    jlapw.save("hole.h5", half_hole)
    results = command("xas hole.h5 --xas-kpts 2 2 2")
    spectrum = jlapw.core_spectrum(half_hole, kpts=(2, 2, 2))
    assert results["onset_ev"] == pytest.approx(spectrum.onset * Hartree, abs=1e-3)


def test_janaks_theorem(half_hole):
    level = jlapw.core_levels(half_hole)[0]["1s"]
    difference = slope(lambda h: float(rerun(half_hole, 0.5 + h).free_energy), 0.005)
    assert difference == pytest.approx(float(half_hole.fermi_energy) - level, abs=1e-4)


def test_the_electrons_of_a_hole_are_in_the_bands_unless_the_charge_removes_them(half_hole):
    in_bands = np.einsum("skb,k->s", half_hole.occupations, half_hole.kweights)
    assert (in_bands.sum(), half_hole.electrons) == pytest.approx((8.3, 11.8), abs=1e-9)
    assert half_hole.moment - (in_bands[0] - in_bands[1]) == pytest.approx(0.5, abs=1e-9)
    up, down = np.asarray(last_solution(half_hole).core.hole.energies)[:, 0]
    assert up < down - 0.1 and down == jlapw.core_levels(half_hole)[0]["1s"]
    assert jlapw.band_gap(half_hole) == 0


def test_a_state_with_a_hole_comes_back(half_hole, tmp_path):
    jlapw.save(tmp_path / "hole.h5", half_hole)
    back = jlapw.load(tmp_path / "hole.h5")
    assert eqx.tree_equal(back.model, half_hole.model) and back.basis.settings == half_hole.basis.settings
    assert jlapw.core_levels(back) == jlapw.core_levels(half_hole)
    assert jlapw.scf_step(back).energies.total == pytest.approx(float(half_hole.free_energy), abs=1e-9)
    with pytest.raises(ValueError, match="core hole"):
        jlapw.hyperfine_fields(back)


def test_the_spectrum_of_a_cubic_site_is_isotropic_and_needs_no_symmetry(half_hole):
    """Without the group, every k-point is solved, and nothing is averaged."""
    from jlapw.basis.variants import in_subgroup

    identity = (np.asarray(half_hole.basis.group.rotations) == np.eye(3)).all(axis=(1, 2))
    plain = replaced(half_hole, basis=in_subgroup(half_hole.basis, identity))
    spectrum = jlapw.core_spectrum(plain, kpts=(2, 2, 2))
    assert abs(spectrum.tensor - spectrum.isotropic[:, None, None] * np.eye(3)).max() < 1e-6
    assert spectrum.isotropic.max() > 0.03 and spectrum.reliable_to == spectrum.energies[-1]
    assert (spectrum.energies[-1] - spectrum.onset) * Hartree == pytest.approx(30)


def test_the_hole_makes_its_atom_a_site_of_its_own():
    crystal = jlapw.Crystal.from_ase(bulk("C", a=3.57, cubic=True))
    sizes = {"kpts": (1, 1, 1), "precision": "fast"}
    model = jlapw.Model(core_hole=jlapw.CoreHole(3, "1s"))
    basis = jlapw.Basis.build(crystal, model=model, **sizes)
    assert basis.operations == 24 and sorted(np.bincount(basis.symmetry.site_of)) == [1, 3, 4]
    require_matching(crystal, model, basis)
    with pytest.raises(ValueError, match="breaks the symmetry.*model=model"):
        require_matching(crystal, jlapw.Model(core_hole=HOLE), basis)


def test_a_semicore_level_moves_into_the_core_or_is_refused():
    crystal, sizes = jlapw.Crystal(3.8 * FCC, [[0, 0, 0]], ["Al"]), {"kpts": (1, 1, 1)}
    model = jlapw.Model(core_hole=jlapw.CoreHole(0, "2p3/2"))
    usual, fitting = jlapw.Basis.build(crystal, **sizes), jlapw.Basis.build(crystal, model=model, **sizes)
    assert (usual.valence_electrons, fitting.valence_electrons) == (9, 3)
    with pytest.raises(ValueError, match="2p of Al as valence.*model=model"):
        require_matching(crystal, model, usual)
    for level, more, message in ("3s", {}, "valence shell"), ("3d", {}, "no 3d"), ("2p", {"Al": 1.1}, "rmt"):
        with pytest.raises(ValueError, match=message):
            jlapw.Basis.build(crystal, model=jlapw.Model(core_hole=jlapw.CoreHole(0, level)), rmt=more)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: jlapw.CoreHole(0, "1p"), "give a shell"),
        (lambda: jlapw.CoreHole(0, "2p5/2"), "give a shell"),
        (lambda: jlapw.CoreHole(-1, "1s"), "whole number"),
        (lambda: jlapw.CoreHole(0, "2p1/2", 2.5), "from 0 to 2"),
        (lambda: jlapw.CoreHole(0, "1s", np.nan), "from 0 to 2"),
        (lambda: jlapw.CoreHole(0, "1s", spin="left"), '"both"'),
        (lambda: jlapw.Model(spin=True, core_hole=jlapw.CoreHole(0, "1s", 2)), 'spin="both"'),
        (lambda: jlapw.Model(core_hole="1s"), "give CoreHole"),
        (lambda: jlapw.Basis.build(diamond(), model=jlapw.Model(core_hole=jlapw.CoreHole(2))), "0 to 1"),
        (lambda: jlapw.binding_energy(diamond(), jlapw.Model(core_hole=HOLE)), "places the core hole"),
        (lambda: jlapw.binding_energy(diamond(), jlapw.Model("mbj")), "no energy"),
        (lambda: jlapw.binding_energy(diamond(), jlapw.Model(), dielectric=0.5), "at least 1"),
        (lambda: jlapw.binding_energy(diamond(), jlapw.Model(), valence={"C": ["1s", "2s", "2p"]}), "core"),
        (lambda: jlapw.JLAPW(core_hole={"site": 0}), "CoreHole"),
    ],
)
def test_input_that_makes_no_sense(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_the_calculator_takes_a_hole_and_repeats_it():
    for given in {"atom": 1, "level": "2p", "electrons": 0.5}, jlapw.CoreHole(1, "2p", 0.5):
        parameters = jlapw.JLAPW(**json.loads(json.dumps(jlapw.JLAPW(core_hole=given).todict()))).parameters
        model = calculator_keywords.model_for(parameters, silicon_crystal())
        assert model.spin and eqx.tree_equal(model.core_hole, jlapw.CoreHole(1, "2p", 0.5))


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr("jlapw.cli.runtime.configure", lambda *_: None)  # JAX is running already
    monkeypatch.chdir(tmp_path)

    def invoke(line):
        outcome = CliRunner().invoke(commands, [*shlex.split(line), "--json"], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return json.loads(outcome.stdout) | {"steps": outcome.stderr.count("step ")}

    return invoke


def test_flags_and_a_toml_file(command, tmp_path):
    (tmp_path / "run.toml").write_text('core_hole = {atom = 1, level = "2p3/2", electrons = 0.5}')
    silicon = shlex.quote(str(ROOT / "examples" / "si.cif"))

    def model(flags):
        return command(f"info {silicon} --precision fast --kpts 1 1 1 {flags}")["model"]

    assert "spin=True, CoreHole(atom=1, level='2p3/2', electrons=0.5" in model("--config run.toml")
    assert model("--core-hole 1,2p3/2,0.5") == model("--config run.toml")
    assert "CoreHole" not in model("--config run.toml --core-hole none")
    for line, message in [
        ("xps {} --level 3s", "No atom"),
        ("xps {} --element Fe", "Unknown element"),
        ("xas {} --edge L4", "Unknown edge"),
        ("xas {} --emission --hole-electrons 1", "ground state"),
        ("xas {} --core-hole 0,1s --supercell 2 2 2", "has a core hole already"),
        ("hyperfine {} --nucleus 57Fe", "does not know"),
    ]:
        with pytest.raises(ValueError, match=message):
            command(line.format(silicon))


def test_the_images_of_a_charge():
    """Madelung's constants of the cubic and the face-centred lattice, and Poisson's equation for the background."""
    origin = np.zeros((1, 3))
    assert charged_cells.image_potential(7 * np.eye(3), origin)[0] * 7 == pytest.approx(-2.837297, abs=1e-6)
    assert charged_cells.image_potential(FCC / 2, origin)[0] == pytest.approx(-4.584862, abs=1e-5)
    skew = np.array([[9, 0, 0], [4, 11, 0], [1, -2, 14.0]])
    assert np.trace(charged_cells._curvature(skew)) == pytest.approx(
        4 * np.pi / np.linalg.det(skew), rel=1e-4
    )


def test_molecules_and_supercells_are_recognised():
    water = molecule("H2O", cell=[5.3] * 3, pbc=True)
    solids = bulk("C", cubic=True), bulk("Cs"), bulk("Xe"), bulk("Si"), bulk("Mg")
    crystals = [jlapw.Crystal.from_ase(atoms) for atoms in (water, *solids)]
    assert list(map(charged_cells.is_isolated, crystals)) == [True] + [False] * 5
    repeats = [(1, 1, 1), (2, 2, 2), (2, 2, 2), (2, 2, 2), (2, 2, 2), (2, 2, 2)]
    assert list(map(hole_cells.default_repeats, crystals)) == repeats
    assert hole_cells.default_repeats(diamond()) == (3, 3, 3)


@pytest.mark.long
def test_the_slope_in_the_occupation_needs_no_response(half_hole):
    def energy(electrons):
        arguments = half_hole.crystal, with_hole(electrons), half_hole.basis, SOLVER, half_hole
        return jlapw.energy(*arguments, response=False)

    level = jlapw.core_levels(half_hole)[0]["1s"]
    assert jax.grad(energy)(0.5) == pytest.approx(float(half_hole.fermi_energy) - level, abs=2e-5)
    traced = jax.jit(lambda x: jlapw.initial_state(half_hole.crystal, with_hole(x), half_hole.basis).status)
    assert jlapw.Status.IMPOSSIBLE_HOLE in jlapw.Status(int(traced(1.5)))


@pytest.mark.long
def test_a_state_responds_to_its_hole(half_hole):
    def outputs(electrons):
        return jlapw.scf(half_hole.crystal, with_hole(electrons), half_hole.basis, SOLVER).sphere_charges

    tangent = jax.jvp(outputs, (0.5,), (1.0,))[1]
    assert (
        np.allclose(tangent, slope(lambda h: outputs(0.5 + h), 0.005), atol=3e-4) and abs(tangent).max() > 0.1
    )


def test_neon_has_the_binding_energy_of_the_radial_solver():
    crystal = jlapw.Crystal(10 * np.eye(3), [[1, 2, 3]], ["Ne"])
    energy = jlapw.binding_energy(crystal, jlapw.Model("vwn", "none"))
    full, hole = [[1, 1], [3]], [[0, 1], [3]]
    exact = total_energy("Ne", [full, hole]) - total_energy("Ne", [full, full])
    print(f"{energy * Hartree:.4f} eV, and {exact * Hartree:.4f} by the radial solver")
    assert energy.reference == "vacuum" and energy * Hartree == pytest.approx(exact * Hartree, abs=0.05)


@pytest.mark.long
def test_a_supercell_starts_from_the_density_of_its_cell():
    model, sizes = jlapw.Model("r2scan", hubbard={"C": jlapw.Hubbard("p", 0.05)}), {"precision": "fast"}
    cell = hole_cells.hole_cell(diamond(), model, [HOLE], (2, 1, 1), sizes | {"kpts": (2, 2, 2)})
    small = jlapw.run(cell.small, model, cell.small_basis(), progress=False).check()
    empty = changed(cell.model, core_hole=jlapw.CoreHole(0, "1s", 0.0))
    basis = jlapw.Basis.build(cell.crystal, model=empty, **cell.keywords)
    start = hole_cells.from_small_cell(small, cell.crystal, empty, basis, cell.repeats)
    first = jlapw.scf_step(jlapw.initial_state(cell.crystal, empty, basis, initial=start))
    assert first.residual < 2e-3 and first.energies.total == pytest.approx(
        2 * float(small.free_energy), abs=2e-4
    )


@pytest.mark.long
def test_xps_of_a_metal_and_its_checkpoint(command):
    """Measured from the Fermi level, aluminium's 2p3/2 level lies at 72.7 eV."""
    bulk("Al", a=4.05).write("al.xyz")
    line = "xps al.xyz --level 2p3/2 --supercell 2 2 2 --kpts 6 6 6 --precision fast --save al.json --resume"
    first, again = command(line), command(line)
    assert first["reference"] == "Fermi level" and again == first | {"steps": 0}
    assert first["sites"]["0 Al"]["binding_energy_ev"] == pytest.approx(72.7, abs=1.0)


@pytest.mark.long
def test_xas_aligns_and_sums_the_sites_and_resumes(command, tmp_path):
    """A label makes two sites of equal atoms, which then have to give the spectrum of one."""
    plain, labelled = diamond().to_ase(), changed(diamond(), labels=["C1", "C2"]).to_ase()
    plain.write("plain.xyz")
    labelled.write("labelled.xyz")
    flags = "--supercell 1 1 1 --kpts 4 4 4 --precision fast --xc lda"
    one = command(f"xas plain.xyz {flags}")
    line = f"xas labelled.xyz {flags} --save two.json --resume"
    two, again = command(line), command(f"{line} --plot edge.png --width-ev 0.6")
    assert (len(one["sites"]), len(two["sites"]), again["steps"]) == (1, 2, 0)
    assert one["aligned_by"] == "total energies" and two["onset_ev"] == pytest.approx(
        one["onset_ev"], abs=0.01
    )
    assert (
        np.allclose(two["isotropic_mb"], one["isotropic_mb"], atol=0.03) and (tmp_path / "edge.png").exists()
    )
    assert max(again["isotropic_mb"]) < max(two["isotropic_mb"]) and not list(tmp_path.glob("*.h5"))


@pytest.mark.long
def test_the_spin_energy_of_a_shared_hole_is_nearly_that_of_a_polarised_run(half_hole):
    crystal, shared = diamond(1.0), with_hole(1.0, spin=False)
    runs = (jlapw.run(crystal, model, half_hole.basis, progress=False) for model in (shared, with_hole(1.0)))
    state, polarised = (each.check() for each in runs)
    mean = charged_cells.electrostatic_levels(state)[0]
    gain = photon_offset(state, float(state.free_energy), removed=True) + mean
    print(gain * Hartree, (polarised.free_energy - state.free_energy) * Hartree)
    assert gain == pytest.approx(float(polarised.free_energy - state.free_energy), rel=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The smearing")
def test_the_commands_for_a_magnet(command):
    """Tetragonal iron has a field gradient and a dipolar field along c, and the L3 dichroism of a magnet along z."""
    atoms = bulk("Fe", a=2.866)
    atoms.set_cell(atoms.cell.array * [1, 1, 1.1])
    atoms.write("fe.xyz")
    physics = "--moments 2.2 --relativity spin-orbit --xc lda --kpts 6 6 6 --precision fast"
    fields = command(f"hyperfine fe.xyz {physics} --save fe.h5")
    parts = [fields[f"{part}_fields_tesla"][0] for part in ("hyperfine", "orbital", "dipolar")]
    assert (
        np.allclose(fields["total_field_vectors_tesla"], [0, 0, sum(parts)]) and parts[0] < -10 < 0 < parts[1]
    )
    site = fields["quadrupole"]["0 Fe"]
    assert site["nucleus"] == "57Fe" and site["asymmetry"] < 1e-6 and np.allclose(site["axis"], [0, 0, 1])
    assert site["splitting_mm_per_s"] == pytest.approx(0.1664 * site["vzz_1e21_v_per_m2"], rel=1e-3)
    assert abs(site["vzz_1e21_v_per_m2"]) > 0.05 and abs(parts[2]) > 0.01
    edge = command("xas fe.h5 --edge L23 --hole-electrons 0 --xas-kpts 6 6 6 --span-ev 10 --plot xmcd.png")
    at_peak = np.argmax(edge["isotropic_mb"])
    assert np.allclose(edge["beam"], [0, 0, 1]) and edge["circular_dichroism_mb"][at_peak] < 0
