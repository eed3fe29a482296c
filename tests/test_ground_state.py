import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from systems import ELK, FCC, MODEL, SMALL, TIGHT, silicon_crystal

import jlapw
from jlapw import Status
from jlapw.atom.free_atom import free_atom
from jlapw.basis.settings import resolve_settings
from jlapw.cycle.state import carry_of


def test_silicon_agrees_with_elk(silicon):
    elk = ELK["si-lda-nonrel"]["higher"]
    ours, theirs = silicon.eigenvalues[0, 0, :5], np.array(elk["eigenvalues_first_k"][:5])
    assert silicon.converged and silicon.iterations <= 20
    assert abs(silicon.free_energy - elk["free_energy"]) < 2 * 2e-4
    assert np.allclose(ours - ours[3], theirs - theirs[3], rtol=0, atol=1e-4)
    assert "Si2, free_energy=-576.819" in repr(silicon)


def test_iron_has_elks_moment(iron):
    assert iron.iterations <= 20 and abs(iron.moment - ELK["fe-pbe"]["higher"]["moment"]) < 0.02
    assert abs(iron.electrons - 26) < 1e-8


def test_charge_is_conserved(silicon, rattled):
    assert abs(silicon.electrons - 28) < 1e-8 and abs(rattled.electrons - 28) < 1e-8


def test_helium_in_a_box_is_the_free_atom():
    crystal = jlapw.Crystal(6.5 * FCC, [[0, 0, 0]], ["He"])
    basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), kshift=(0.5, 0.5, 0.5), rmt={"He": 2.0})
    assert (
        abs(jlapw.scf(crystal, jlapw.Model("vwn", "none"), basis).free_energy - free_atom("He", 0.0).energy)
        < 1e-4
    )


@pytest.mark.parametrize("rkmax", [12, 12.04])
def test_scalar_relativity_gives_the_mean_dirac_levels_of_neon_at_rkmax_12(rkmax):
    crystal = jlapw.Crystal(5.0 * FCC, [[0, 0, 0]], ["Ne"])
    basis = jlapw.Basis.build(crystal, kpts=(2, 2, 2), kshift=(0.5, 0.5, 0.5), rmt={"Ne": 2.6}, rkmax=rkmax)
    state = jlapw.scf(crystal, jlapw.Model("vwn"), basis)
    levels = state.kweights @ state.eigenvalues[0]
    _, s, half, three_halves = (orbital.energy for orbital in free_atom("Ne").orbitals)
    assert (
        state.converged and abs(levels[1:4].mean() - levels[0] - ((half + 2 * three_halves) / 3 - s)) < 2e-4
    )


def test_symmetry_and_a_doubled_cell_leave_the_energy(silicon):
    """Real arithmetic about the centre of inversion, against standing waves in a cell with no symmetry used."""
    crystal, options = silicon.crystal, SMALL | {"rmt": {"Si": 2.1}, "lmax_potential": 4}
    single = jlapw.scf(
        crystal, silicon.model, jlapw.Basis.build(crystal, **options | {"kpts": (2, 2, 2), "symmetry": True})
    )
    doubled = jlapw.Crystal.from_ase(crystal.to_ase().repeat((2, 1, 1)))
    basis = jlapw.Basis.build(doubled, **options | {"kpts": (1, 2, 2)})
    assert (single.basis.arithmetic, basis.arithmetic) == ("inversion", "standing")
    assert abs(jlapw.scf(doubled, silicon.model, basis).free_energy / 4 - single.free_energy / 2) < 1e-5


def test_moves_do_not_recompile_and_rigid_ones_leave_the_energy(rattled, caplog):
    crystal, rotation = rattled.crystal, Rotation.random(rng=0).as_matrix()
    shifted, rotated = (
        crystal.moved(crystal.positions + np.array([0.31, -7.2, 1.9])),
        crystal.strained(rotation - np.eye(3)),
    )
    warmer = jlapw.Model("pbesol", smearing=jlapw.FermiDirac(0.02))
    jlapw.scf(crystal, MODEL, rattled.basis, TIGHT)  # `release_programs` may have dropped its program
    with jax.log_compiles():
        states = [jlapw.scf(each, MODEL, rattled.basis, TIGHT) for each in (shifted, rotated)]
        other = jlapw.scf(crystal, warmer, rattled.basis)
    assert "Compiling" not in caplog.text
    assert all(abs(state.free_energy - rattled.free_energy) < 2e-5 for state in states)
    assert abs(other.free_energy - rattled.free_energy) > 0.1


SOLVERS = {
    "dense, fft, no screening": {
        "eigensolver": jlapw.Dense(),
        "interstitial_density": "fft",
        "mixer": jlapw.Anderson(screening=False),
    },
    "lanczos, small blocks": {"eigensolver": jlapw.Lanczos(), "block_size": 32},
    "the paper's davidson": {
        "eigensolver": jlapw.Davidson(1, "diagonal", exact_start=True),
        "max_iterations": 300,
    },
    "spherical first, double precision": {"spherical_steps": 3, "mixed_precision": False},
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_gives_the_same_state(rattled, name):
    state = jlapw.scf(rattled.crystal, MODEL, rattled.basis, jlapw.Solver(**SOLVERS[name])).check()
    assert abs(state.free_energy - rattled.free_energy) < 1e-7
    assert np.allclose(state.eigenvalues[..., :6], rattled.eigenvalues[..., :6], rtol=0, atol=1e-4)


def test_steps_under_scan_reach_the_same_state(silicon):
    def step(state, _):
        state = jlapw.scf_step(state)
        return state, state.converged

    start = jlapw.initial_state(silicon.crystal, silicon.model, silicon.basis)
    state, converged = jax.lax.scan(step, start, length=14)
    assert not converged[0] and converged[-1] and abs(state.free_energy - silicon.free_energy) < 1e-7


def test_an_earlier_state_shortens_a_run_at_a_nearby_geometry(rattled):
    moved = rattled.crystal.moved(rattled.crystal.positions.at[1, 0].add(0.01))
    cold, warm = (jlapw.scf(moved, MODEL, rattled.basis, TIGHT, initial) for initial in (None, rattled))
    assert warm.iterations < cold.iterations and abs(warm.free_energy - cold.free_energy) < 1e-8


def test_the_waves_of_a_carried_density_follow_the_atoms(rattled):
    def carried(moves):
        moved = rattled.crystal.moved(rattled.crystal.positions + moves)
        return carry_of(jlapw.initial_state(moved, MODEL, rattled.basis, TIGHT, rattled)).next_density

    shift = np.array([0.3, -0.1, 0.2])
    before, after = carried(0 * shift), carried(shift)
    angles = 2 * np.pi * rattled.basis.waves.miller @ np.linalg.solve(rattled.crystal.cell.T, shift)
    assert (
        abs(
            [1, 1j] @ np.array(after.waves[0]) - [1, 1j] @ np.array(before.waves[0]) * np.exp(-1j * angles)
        ).max()
        < 1e-10
    )
    assert abs(after.spheres - before.spheres).max() < 1e-8


@pytest.mark.parametrize(
    ("change", "flag", "advice"),
    [
        (lambda c: c.strained(-0.1 * np.eye(3)), Status.SPHERES_OVERLAP, "overlap"),
        (lambda c: c.strained(0.3 * np.eye(3)), Status.CELL_CHANGED, "build a new one"),
        (lambda c: c.moved(c.positions.at[1, 0].add(1e-3)), Status.BROKEN_SYMMETRY, "symmetry=False"),
        (lambda c: c.strained(np.diag([1e-3, 0, 0])), Status.BROKEN_SYMMETRY, "symmetry=False"),
        (lambda c: jax.tree.map(lambda x: x * np.nan, c), Status.NON_FINITE, "NaN"),
    ],
)
def test_a_bad_crystal_is_flagged_and_has_no_energy(silicon, change, flag, advice):
    state = jlapw.scf(change(silicon.crystal), silicon.model, silicon.basis)
    assert flag in Status(int(state.status)) and not state.converged and np.isnan(state.free_energy)
    with pytest.raises(jlapw.CalculationError, match=advice) as caught:
        state.check()
    assert flag in caught.value.status


def test_too_few_steps_or_bands_are_flagged(silicon):
    short = jlapw.scf(silicon.crystal, silicon.model, silicon.basis, jlapw.Solver(max_iterations=2))
    assert (
        short.status == Status.NOT_CONVERGED
        and np.isnan(short.free_energy)
        and np.isfinite(short.energies.total)
    )
    hot = jlapw.scf(silicon.crystal, jlapw.Model("lda", "none", jlapw.FermiDirac(0.1)), silicon.basis)
    assert hot.status == Status.TOO_FEW_BANDS


def test_a_ghost_of_a_core_state_ends_the_run_in_its_first_step():
    crystal = silicon_crystal()
    keywords = {"kpts": (4, 4, 4), "rmt": {"Si": 2.1}, "energy_shifts": {"Si": {"p": -3.0}}}
    assert "2p" in jlapw.Basis.build(crystal, **keywords).settings.keywords()["valence"]["Si"]  # foreseen
    basis = jlapw.Basis.build(crystal, valence={"Si": ["3s", "3p"]}, **keywords)
    state = jlapw.scf(crystal, jlapw.Model("lda", "none"), basis, jlapw.Solver(max_iterations=3))
    assert state.iterations == 1 and state.status == Status.GHOST_STATE and not state.converged
    with pytest.raises(jlapw.CalculationError, match="^A band repeats a core state"):
        state.check()


@pytest.mark.parametrize("symbol, valence", [("Pt", ["5p", "5d", "6s"]), ("Ti", ["3p", "3d", "4s"])])
def test_a_lean_valence_gets_no_local_orbital_that_mimics_its_core(symbol, valence):
    crystal = jlapw.Crystal(3.75 * FCC, [[0, 0, 0]], [symbol])

    def local_orbitals(**keywords):
        settings = resolve_settings(crystal, rmt={symbol: 2.0}, valence={symbol: valence}, **keywords)
        return settings.keywords()["local_orbitals"][symbol]

    assert local_orbitals() == ["d"]
    assert local_orbitals(local_orbitals={symbol: "sd"}) == ["s", "d"]


@pytest.mark.long
def test_platinum_with_a_lean_valence_has_the_bands_of_the_full_one():
    crystal = jlapw.Crystal(3.75 * FCC, [[0, 0, 0]], ["Pt"])

    def outer_bands(**keywords):
        basis = jlapw.Basis.build(crystal, kpts=(4, 4, 4), rmt={"Pt": 2.0}, **keywords)
        state = jlapw.scf(crystal, jlapw.Model(), basis).check()
        return np.array([row[row > -1][:6] for row in np.asarray(state.eigenvalues[0] - state.fermi_energy)])

    assert np.allclose(outer_bands(valence={"Pt": ["5p", "5d", "6s"]}), outer_bands(), rtol=0, atol=5e-4)


def test_the_many_local_orbitals_of_high_precision_give_no_ghost():
    crystal = jlapw.Crystal(4.8 * FCC, [[0, 0, 0], [4.8, 0, 0]], ["Bi", "O"])
    basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="high", rkmax=6, lmax_potential=2)
    state = jlapw.scf(crystal, jlapw.Model("lda"), basis, jlapw.Solver(max_iterations=3))
    assert state.iterations == 3 and Status.GHOST_STATE not in Status(int(state.status))


def test_a_basis_of_other_atoms_is_refused(silicon, rattled):
    with pytest.raises(ValueError, match="basis is for Si2"):
        jlapw.scf(rattled.crystal, MODEL, silicon.basis)


def test_new_starting_moments_replace_those_of_an_earlier_state(iron):
    flipped = jlapw.Crystal(iron.crystal.cell, iron.crystal.positions, ["Fe"], [-2.5])
    moments = []
    for crystal in iron.crystal, flipped:
        density = jlapw.initial_state(crystal, iron.model, iron.basis, initial=iron).density
        moments.append(
            (density.spheres[0, 0, 0] - density.spheres[1, 0, 0]) @ iron.basis.tables.mesh.weights[0]
        )
    assert moments[0] > 0.5 and moments[1] < -0.5


def test_an_earlier_state_that_is_not_finite_gives_the_atomic_start(iron):
    broken = eqx.tree_at(lambda s: carry_of(s).next_density, iron, iron.density * np.nan)
    density = jlapw.initial_state(iron.crystal, iron.model, iron.basis, initial=broken).density
    atomic = jlapw.initial_state(iron.crystal, iron.model, iron.basis).density
    assert np.allclose(density.spheres, atomic.spheres, rtol=1e-6, atol=1e-6)


def test_a_neural_functional_works_under_plain_jit(silicon):
    class Neural(eqx.Module):
        network: eqx.nn.MLP
        uses_gradient = False

        def __call__(self, density, sigma):
            return jlapw.LDA()(density, sigma) * (1 + 1e-9 * jnp.tanh(self.network(density)))

    model = jlapw.Model(
        Neural(eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))), "none", silicon.model.smearing
    )
    state = jax.jit(jlapw.scf)(silicon.crystal, model, silicon.basis)
    assert abs(state.free_energy - silicon.free_energy) < 1e-7


@pytest.mark.long
def test_empty_f_states_near_the_gap_do_not_slow_the_cycle():
    """They fill and empty from step to step unless the screening allows for transitions across the gap."""
    crystal = jlapw.Crystal(5.27 * FCC, [[0, 0, 0], [5.27, 0, 0]], ["Ba", "O"])
    state = jlapw.scf(crystal, jlapw.Model(), jlapw.Basis.build(crystal, kpts=(3, 3, 3), precision="fast"))
    assert state.converged and state.iterations <= 12
