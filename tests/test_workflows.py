"""Everyday uses that can end in a plausible wrong number."""

import json
from types import SimpleNamespace

import ase.io
import jax
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.spectrum.band_structure import calculate_band_structure
from ase.units import Bohr, GPa, Hartree
from systems import silicon_crystal

import jlapw
from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.settings import resolve_settings
from jlapw.basis.symmetry import space_group
from jlapw.cycle.state import carry_of
from jlapw.runtime.modules import changed, replaced
from jlapw.workflows import calculator_keywords
from jlapw.workflows.jobs import checkpoint

COPPER = {"kpts": (8, 8, 8), "xc": "lda", "relativity": "none"}


def energy(atoms, calculator):
    return calculator.get_potential_energy(atoms, force_consistent=True)


def scaled(atoms, factor):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell * factor, scale_atoms=True)
    return atoms


@pytest.mark.long
@pytest.mark.parametrize("radii", [{}, {"rmt": {"Cu": 2.1}}])
def test_a_volume_scan_ends_where_a_new_calculator_does(radii):
    calculator = jlapw.JLAPW(**COPPER, **radii)
    for factor in 1, 1.028, 1.026:
        atoms = scaled(bulk("Cu", a=3.55), factor)
        assert abs(energy(atoms, calculator) - energy(atoms, jlapw.JLAPW(**COPPER, **radii))) < 1e-3


def test_the_calculators_stress_is_the_slope_of_its_energy(monkeypatch):
    atoms, calculator = bulk("Cu", a=3.55), jlapw.JLAPW(**COPPER)
    calculator.get_forces(atoms)
    monkeypatch.setattr("jlapw.workflows.calculator.forces_and_stress", None)  # one gradient gives both
    stress = calculator.get_stress(atoms)[0]
    assert abs(stress - float(jlapw.stress(calculator.state)[0, 0]) * Hartree / Bohr**3) > 0.3 * GPa
    plus, minus = (energy(scaled(atoms, 1 + h), calculator) for h in (1e-4, -1e-4))
    assert abs((plus - minus) / 6e-4 / atoms.get_volume() - stress) < 0.05 * GPa


def test_a_relaxed_cell_lies_at_the_minimum_of_the_equation_of_state(tmp_path, monkeypatch):
    crystal, model = jlapw.Crystal.from_ase(bulk("Cu", a=3.55)), jlapw.Model("lda", "none")
    starts = []

    def interrupted_once(*arguments, **keywords):
        starts.append(arguments[4])
        if len(starts) == 3:
            raise KeyboardInterrupt
        return jlapw.run(*arguments, **keywords)

    monkeypatch.setattr(checkpoint, "run", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        jlapw.equation_of_state(crystal, model, kpts=(8, 8, 8), checkpoint=tmp_path / "eos.json")
    curve = jlapw.equation_of_state(crystal, model, kpts=(8, 8, 8), checkpoint=tmp_path / "eos.json")
    assert len(starts) == 8 and starts[3].free_energy == starts[2].free_energy == curve.energies[1]
    assert [path.name for path in tmp_path.iterdir()] == ["eos.json"]
    assert (
        abs(jlapw.relax(crystal, model, cell=True, kpts=(8, 8, 8)).crystal.volume / curve.volume - 1) < 1.5e-3
    )

    monkeypatch.setattr(checkpoint, "run", None)  # every volume is in the file
    again = jlapw.equation_of_state(crystal, model, kpts=(8, 8, 8), checkpoint=tmp_path / "eos.json")
    assert again.volume == curve.volume
    with pytest.raises(ValueError, match="another file"):
        jlapw.equation_of_state(crystal, jlapw.Model("pbe"), kpts=(8, 8, 8), checkpoint=tmp_path / "eos.json")


def test_a_magnet_whose_state_is_lost_starts_again_from_the_largest_volume(tmp_path, monkeypatch):
    crystal, volumes = jlapw.Crystal(4 * np.eye(3), [[0, 0, 0]], ["H"], [1.0]), []

    def run(strained, *_, **__):
        volumes.append(float(strained.volume) / 64)
        if len(volumes) == 3:
            raise KeyboardInterrupt
        return SimpleNamespace(check=lambda: SimpleNamespace(free_energy=(volumes[-1] - 1) ** 2, moment=1))

    monkeypatch.setattr(checkpoint, "run", run)
    keywords = {"kpts": (1, 1, 1), "rkmax": 3, "precision": "fast", "checkpoint": tmp_path / "eos.json"}
    with pytest.raises(KeyboardInterrupt):
        jlapw.equation_of_state(crystal, jlapw.Model(spin=True), **keywords)
    jlapw.equation_of_state(crystal, jlapw.Model(spin=True), **keywords)
    assert np.allclose(volumes[3:], np.linspace(1.06, 0.94, 7))


def test_a_moment_that_a_scan_or_a_coarse_mesh_has_lost_begins_anew():
    """A start with no moment would keep none, since nothing then tells the spins apart."""
    crystal = jlapw.Crystal(np.diag([5, 5, 6]), [[0, 0, 0]], ["H"], [1.0])
    model = jlapw.Model("lda", spin=True)
    sizes = {"precision": "fast", "rkmax": 4.5, "lmax_apw": 4, "lmax_potential": 3}
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), **sizes)
    with pytest.warns(UserWarning):
        lost = replaced(
            jlapw.run(changed(crystal, moments=None), model, basis, progress=False), crystal=crystal
        )
    assert abs(lost.moment) < 1e-3
    wider = crystal.strained(0.007 * np.eye(3))  # the next volume of a scan
    assert jlapw.run(wider, model, basis, initial=lost, progress=False).moment > 0.9
    finer = jlapw.Basis.build(crystal, kpts=(1, 1, 2), **sizes)
    first = carry_of(jlapw.initial_state(crystal, model, finer, initial=lost)).next_density.spheres
    assert abs(first[0] - first[1]).max() > 0.1 * abs(first).max()


def test_a_collapsed_moment_returns():
    calculator = jlapw.JLAPW(xc="lda", precision="fast", kpts=(1, 1, 1), rmt={"H": 0.8}, rkmax=2.6)
    for distance, polarised in (0.9, False), (2.6, True):
        atoms = Atoms("H2", [[0, 0, 0], [0, 0, distance]], cell=[3.6, 3.6, 6.5], pbc=True, magmoms=[1, -1])
        assert (abs(calculator.get_magnetic_moments(atoms)[0]) > 0.1) == polarised


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("In", "bct", a=3.25, c=4.95),
        bulk("Bi"),
        bulk("Mg"),
        graphene(vacuum=5),
        Atoms("U", cell=[[1.4, -2.9, 0], [1.4, 2.9, 0], [0, 0, 4.9]], pbc=True),
        Atoms("Pu", cell=[[0, 2.9, 5.1], [1.6, 0, 5.1], [1.6, 2.9, 0]], pbc=True),
    ],
    ids=str,
)
@pytest.mark.parametrize("spacing", [0.11, 0.2, 0.3])
def test_default_meshes_keep_the_symmetry_and_hold_k(atoms, spacing):
    crystal = jlapw.Crystal.from_ase(atoms)
    mesh, group = resolve_settings(crystal, kspacing=spacing).kpts, space_group(crystal)
    points = np.indices(mesh).reshape(3, -1).T / mesh
    steps = points @ group.point_group * mesh
    assert np.allclose(steps, np.round(steps))
    assert len(irreducible_kpoints(group, mesh, (0, 0, 0))[2].rotations) == len(group.rotations)
    assert atoms.symbols[0] not in ("Mg", "C") or mesh[0] % 3 == mesh[1] % 3 == 0


def test_a_mesh_that_breaks_the_symmetry_is_named():
    with pytest.warns(UserWarning, match="keeps 12 of the 48 rotations"):
        jlapw.Basis.build(silicon_crystal(), kpts=(2, 2, 2), kshift=(0.5, 0.5, 0.5))


def test_dense_hydrogen_has_no_ghost():
    crystal = jlapw.Crystal.from_ase(bulk("H", "bcc", a=(8 * np.pi / 3) ** (1 / 3) * 0.9 * Bohr))
    assert jlapw.run(
        crystal, jlapw.Model("lda"), jlapw.Basis.build(crystal, kpts=(8, 8, 8)), progress=False
    ).converged


def test_the_entropy_of_an_open_shell_is_named():
    crystal = jlapw.Crystal(9 * np.eye(3), [[0, 0, 0]], ["Al"])
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast")
    with pytest.warns(UserWarning, match=r"entropy term of 0.37 eV.*0.0005 Ha"):  # kT (6 ln 6 - 5 ln 5)
        jlapw.run(crystal, jlapw.Model("lda"), basis, progress=False)


def test_what_a_periodic_neutral_crystal_drops_is_named():
    with pytest.warns(UserWarning, match="pbc is False"):
        jlapw.Crystal.from_ase(Atoms("N2", [[0, 0, 0], [0, 0, 1.1]], cell=[2.6, 2.6, 3.4]))
    with pytest.warns(UserWarning, match=r"charges sum to \+1"):
        jlapw.Crystal.from_ase(Atoms("Na", cell=[5, 5, 5], pbc=True, charges=[1]))
    with pytest.raises(ValueError, match="charge is 'one'"):
        jlapw.JLAPW(charge="one")
    with pytest.raises(TypeError, match="Did you mean 'kpts'"):
        jlapw.JLAPW(kpoints=(2, 2, 2))


def smearing_of(calculator):
    smearing = calculator_keywords.model_for(calculator.parameters, silicon_crystal()).smearing
    return type(smearing), pytest.approx(float(smearing.width) * Hartree)


def test_a_smearing_dictionary_is_in_ev_and_old_trajectories_keep_their_meaning():
    calculator = jlapw.JLAPW(xc="lda", smearing={"name": "gaussian", "width": 0.1})
    assert smearing_of(calculator) == (jlapw.Gaussian, 0.1)
    stored = json.loads(json.dumps(calculator.todict(), sort_keys=True))
    assert smearing_of(jlapw.JLAPW(**stored)) == (jlapw.Gaussian, 0.1)

    old = {
        "xc": "pbe",
        "relativity": "scalar",
        "spin": None,
        "smearing": {"width": 0.01, "name": "fermi-dirac"},
    }
    assert smearing_of(jlapw.JLAPW(**old)) == (jlapw.FermiDirac, 0.01 * Hartree)
    for doubtful in json.loads(json.dumps(old, sort_keys=True)), {"smearing": old["smearing"]}:
        with pytest.raises(ValueError, match="width_ev"):
            jlapw.JLAPW(**doubtful)
    with pytest.raises(ValueError, match="gaussian"):
        jlapw.JLAPW(smearing={"name": "marzari-vanderbilt", "width": 0.1})
    with pytest.raises(ValueError, match="max_iterations"):
        jlapw.JLAPW(solver={"max_iteration": 5})


def test_results_stay_until_a_keyword_or_a_label_changes():
    atoms, radii = bulk("Si"), {"Si": 2.1}
    calculator = jlapw.JLAPW(kpts=(2, 2, 2), rmt=radii, smearing=jlapw.Gaussian(0.01))
    calculator.atoms, calculator.results = atoms.copy(), {"energy": 1.0}
    assert not calculator.set(kpts=np.array([2, 2, 2]), xc="pbe", rmt=radii, smearing=jlapw.Gaussian(0.01))
    assert calculator.get_potential_energy(atoms) == 1
    atoms.set_array("labels", np.array(["A", "B"]))
    assert calculator.check_state(atoms) == ["labels"]
    radii["Si"] = 2.0
    assert calculator.set(rmt=radii) and not calculator.results
    assert calculator.set(smearing=jlapw.FermiDirac(0.01)) and calculator.set(smearing=jlapw.FermiDirac(0.02))


@pytest.mark.long
@pytest.mark.filterwarnings("error:.*cannot honour")
def test_a_molecule_keeps_its_basis_and_has_an_infrared_spectrum(tmp_path):
    from ase.constraints import FixCom
    from ase.vibrations import Infrared

    atoms = Atoms("LiH", [[0, 0, 0], [0, 0, 1.6]], cell=[6.5, 6.5, 7.5], pbc=True, constraint=FixCom())
    atoms.calc = jlapw.JLAPW(xc="lda", precision="fast", rkmax=3.5)
    dipole, basis = atoms.get_dipole_moment()[2], atoms.calc.state.basis
    atoms.set_constraint()
    infrared = Infrared(atoms, name=tmp_path / "ir")
    infrared.run()
    assert 1200 < infrared.get_frequencies()[-1].real < 1600 and infrared.intensities[-1] > 1 and dipole < -1
    assert atoms.calc.state.basis.settings.elements == basis.settings.elements


def test_ases_tools_work_and_a_trajectory_rebuilds_the_calculator(tmp_path):
    atoms = bulk("Si")
    options = {"model": jlapw.Model("pbesol"), "solver": jlapw.Solver(jlapw.Davidson(), max_iterations=50)}
    atoms.calc = calculator = jlapw.JLAPW(
        **options, precision="fast", kpts={"size": (2, 2, 2), "gamma": True}
    )
    first = atoms.get_potential_energy()
    gap = float(jlapw.band_gap(calculator.state)) * Hartree
    assert np.isclose(bandgap(calculator)[0], gap)
    for width in 0.2, 0:
        dos = DOS(calculator, width=width, window=(-14, 0.1), npts=2000)
        assert abs(np.trapezoid(dos.get_dos(), dos.get_energies()) - 8) < 0.3
    weights = np.bincount(calculator.get_bz_to_ibz_map()) / 8
    assert np.allclose(weights, calculator.get_k_point_weights())
    assert np.isclose(sum(w * calculator.get_occupation_numbers(k).sum() for k, w in enumerate(weights)), 8)

    ase.io.write(tmp_path / "si.traj", atoms)
    stored = json.loads(json.dumps(dict(ase.io.read(tmp_path / "si.traj").calc.parameters)))
    assert abs(jlapw.JLAPW(**stored).get_potential_energy(atoms) - first) < 1e-6

    at_gamma = calculator.get_eigenvalues(0)
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("GX", npoints=5))
    assert bands.energies.shape[:2] == (1, 5) and np.allclose(bands.energies[0, 0], at_gamma, atol=1e-3)


@pytest.mark.long
def test_under_jit_an_output_that_is_not_invariant_has_no_gradient(iron):
    @jax.jit
    def gradient(weights):
        def output(strain):
            state = jlapw.scf(iron.crystal.strained(strain), iron.model, iron.basis, iron.solver)
            return weights @ state.density.spheres[0, 0, np.array([0, 6]), -1]

        return jax.grad(output)(np.zeros((3, 3)))

    assert np.isfinite(gradient(np.array([1.0, 0]))).all() and np.isnan(gradient(np.array([0, 1.0]))).all()
