"""X-ray spectra, and the fields and gradients at a nucleus, against analytic cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Hartree, _e, _hplanck
from systems import converge

import jlapw
from jlapw.basis.species import Core
from jlapw.bloch.eigenstates import ROUGH
from jlapw.cycle.state import carry_of, last_solution, with_carry
from jlapw.io.storage.rows import local_orbital_rows
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.spin import PAULI
from jlapw.potential.field import Field
from jlapw.properties.core_spectra import core_dipoles
from jlapw.properties.core_spectra.core_spectrum import Broadening, CoreSpectrum, summed
from jlapw.properties.core_spectra.core_transitions import Lines
from jlapw.properties.nuclei import quadrupoles

pytestmark = pytest.mark.filterwarnings("ignore:The smearing")
ONE_MAGNETON = 6.25840  # tesla: mu_0 mu_B / 4 pi bohr^3
PLUS, ZERO = np.array([1j, 0, 1]) / -np.sqrt(2), np.array([0, 1, 0])  # Y_11 and Y_10, in (y, z, x)


def test_one_d_electron_obeys_the_sum_rules_of_circular_dichroism():
    """Thole, Carra, Sette and van der Laan: over both edges, (s+ - s-) / (s+ + s- + s0) is m / 2."""
    core = Core(*[None] * 6, n=None, kappa=np.array([1, -2]))._replace(l=np.array([1, 1]))
    angular = np.asarray(core_dipoles._angular(PAULI[1:], core))[:, 0]

    def spectra(state):
        amplitudes = state.conj() @ angular
        return CoreSpectrum(np.ones(2), amplitudes.conj() @ amplitudes.swapaxes(1, 2), 0, 0, "")

    states = np.zeros((2, 2, 16), complex)
    states[0, 0, [4, 8]] = states[1, 1, [4, 8]] = np.array([1j, 1]) / np.sqrt(2)  # m = 2, up and then down
    up, down = (spectra(state.ravel()) for state in states)
    for each in up, down:
        assert each.circular_dichroism().sum() / (3 * each.isotropic.sum()) == pytest.approx(1)
    assert up.isotropic[0] == pytest.approx(0, abs=1e-14)  # j = 5/2 is out of reach from j = 1/2
    assert np.allclose((up.isotropic + down.isotropic) * 3, [2 / 5 * 2 / 3, 2 / 5 * 4 / 3])
    assert np.allclose(down.polarised([1, 1j, 0]) - down.polarised([1, -1j, 0]), down.circular_dichroism())


def test_broadening_keeps_the_strength_and_has_its_widths():
    lines = Lines(np.array([10.3]), np.diag([1.0, 1, 4])[None], 10.0, 11.0, np.inf, -10.0)
    for broadening in Broadening(0, 0, 0.04), Broadening(0.02, 0, 0), Broadening(0.005, 0.05, 0):
        spectrum = summed([lines], broadening, "", False)[0]
        curve = spectrum.isotropic
        assert np.ptp(spectrum.energies[curve > curve.max() / 2]) == pytest.approx(0.04, abs=0.004)
        assert np.trapezoid(curve, spectrum.energies) == pytest.approx(
            8 * np.pi**2 * 10.3 / 137.036, rel=0.03
        )
        assert np.allclose(spectrum.linear_dichroism(), 1.5 * curve)
    with pytest.raises(ValueError, match="spinors"):
        spectrum.circular_dichroism()
    with pytest.warns(UserWarning, match="reliable only up to 14 eV"):
        summed([lines._replace(reliable_to=10.5)], broadening, "", False)


@pytest.fixture(scope="module")
def blank():
    """Two atoms, 4 bohr apart along z, with no electrons."""
    crystal = jlapw.Crystal(13 * np.eye(3), [[0, 0, 0], [0, 0, 4]], ["C", "C"], [1, 1])
    model = jlapw.Model("lda", "spin-orbit", spin=True)
    sizes = {"rmt": {"C": 1.9}, "rkmax": 2.5, "lmax_apw": 3, "lmax_potential": 2, "gmax_potential": 6.0}
    basis = jlapw.Basis.build(crystal, model=model, kpts=(1, 1, 1), precision="fast", symmetry=False, **sizes)
    shapes = jax.eval_shape(lambda: carry_of(jlapw.initial_state(crystal, model, basis)))
    carry = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    return jlapw.State(crystal, model, basis, jlapw.Solver(), carry)


def one_electron(blank, spinor, z=24):
    """A hydrogen-like 2p state, [spin, m], as the first atom's local orbital. Its <1/r^3> is z^3 / 24."""
    solution, basis = jax.tree.map(np.array, last_solution(blank)), blank.basis
    r, rows = np.asarray(basis.tables.mesh.r[0]), local_orbital_rows(basis)
    function = np.flatnonzero((basis.layout.functions.T == (1, 2)).all(axis=1))[0]
    mass = 1 - np.asarray(basis.tables.atom_potential[0, : len(r)]) / (
        2 * 137.036**2
    )  # cancels that of the fields
    solution.radial.components[:, 0, 0, function] = np.sqrt(z**5 / 24 * mass) * r * np.exp(-z * r / 2)
    places = rows.places[(rows.labels[:, :3] == (0, 1, 2)).all(axis=1)]
    solution.bands.vectors[0, 0, 2 * places + np.arange(2)[:, None], 0] = spinor
    solution.bands.occupation[0, 0, 0, 0] = 1
    state = with_carry(blank, solution=jax.device_put(solution))
    fields = (jlapw.hyperfine_fields(state, part, vector=True)[0] for part in ("orbital", "dipolar"))
    return [field / (ONE_MAGNETON * z**3 / 24) for field in fields]


def test_the_orbital_and_dipolar_fields_of_one_electron(blank):
    orbital, dipolar = one_electron(blank, [PLUS, 0 * PLUS])
    assert np.allclose(orbital, [0, 0, 2], atol=2e-4) and np.allclose(dipolar, [0, 0, -2 / 5], atol=1e-4)
    # With spin-orbit coupling their sum is 2 m l (l + 1) / j (j + 1). Here m = 1/2.
    for j, up, down in (1.5, np.sqrt(2 / 3), np.sqrt(1 / 3)), (0.5, -np.sqrt(1 / 3), np.sqrt(2 / 3)):
        total = sum(one_electron(blank, [up * ZERO, down * PLUS]))
        assert np.allclose(total, [0, 0, 2 / (j * (j + 1))], atol=3e-4)


def test_the_dipolar_field_of_a_neighbours_spin(blank):
    density, (r, weights, _) = blank.density, jax.device_get(blank.basis.tables.mesh)
    spheres, ball = np.zeros(density.spheres.shape), np.exp(-8 * r[0] ** 2)
    spheres[0, 1, 0] = Y00 * ball / (ball @ weights[0])
    solution = last_solution(blank)._replace(density=Field(jnp.asarray(spheres), density.waves))
    field = jlapw.hyperfine_fields(with_carry(blank, solution=jax.device_put(solution)), "dipolar")[0]
    cells = np.indices((41, 41, 41)).reshape(3, -1).T - 20  # a cube adds no field, like a sphere
    offsets = 13.0 * cells + [0, 0, 4]
    distances = np.linalg.norm(offsets, axis=1)
    assert field == pytest.approx(
        ONE_MAGNETON * np.sum((3 * offsets[:, 2] ** 2 - distances**2) / distances**5), rel=0.02
    )


def test_the_quadrupole_splitting_is_that_of_the_nuclear_hamiltonian():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    gradient, iron = turn @ np.diag([1.0, -4.0, 3.0]) @ turn.T * 1e21, quadrupoles.NUCLEI["57Fe"]
    largest, asymmetry, axis = quadrupoles.principal_gradient(gradient)
    assert (largest, asymmetry, abs(axis @ turn[:, 1])) == pytest.approx((-4e21, 0.5, 1))
    up = np.diag(np.sqrt([3.0, 4, 3]), 1)
    spin = np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag([1.5, 0.5, -0.5, -1.5])])
    # H = e Q / 2I(2I - 1) sum V_ij I_i I_j
    levels = np.linalg.eigvalsh(
        _e * iron.moment * 1e-28 / 6 * np.einsum("ij,iab,jbc->ac", gradient, spin, spin)
    )
    found = quadrupoles.splittings(iron, largest, asymmetry)
    assert found["splitting_mhz"] == pytest.approx(-np.ptp(levels) / _hplanck / 1e6)
    assert found["splitting_mhz"] / found["splitting_mm_per_s"] == pytest.approx(11.625, rel=1e-3)


def same_spectra(a, b, tolerance):
    curve = np.array(
        [np.interp(a.energies - a.onset, b.energies - b.onset, x) for x in b.tensor.reshape(-1, 9).T]
    )
    return abs(curve.T - a.tensor.reshape(-1, 9)).max() < tolerance * a.isotropic.max()


@pytest.mark.long
def test_the_iterative_and_the_dense_solver_give_one_spectrum(silicon, monkeypatch):
    spectra = []
    for ratio, size in (0, 0), (1000, 10**6):
        monkeypatch.setattr("jlapw.properties.bands.states._DENSE_RATIO", {ROUGH: ratio})
        monkeypatch.setattr("jlapw.properties.bands.states._DENSE_SIZE", {ROUGH: size})
        spectra.append(jlapw.core_spectrum(silicon, edge="L23"))
    assert same_spectra(*spectra, 0.01)


@pytest.mark.long
def test_emission_ends_at_the_top_of_the_valence_band(silicon):
    """Silicon's valence band is 12 eV wide. Its K emission comes from the p states, which lie at its top."""
    spectrum = jlapw.core_spectrum(silicon, emission=True, width=0, resolution=0.02, span=0.6)
    below = (spectrum.onset - spectrum.energies) * Hartree
    top = np.asarray(silicon.eigenvalues)[0, :, silicon.basis.valence_electrons // 2 - 1].max()
    assert spectrum.onset == pytest.approx(top - jlapw.core_levels(silicon)[0]["1s"], abs=1e-5)
    assert 1 < below[spectrum.isotropic.argmax()] < 4.5
    assert spectrum.isotropic[(below < -1.5) | (below > 13.5)].max() < 1e-6 * spectrum.isotropic.max()


@pytest.mark.long
def test_hexagonal_boron_nitride_has_its_pi_peak_along_c_alone():
    cell = np.array([[4.732, 0, 0], [-2.366, 2.366 * np.sqrt(3), 0], [0, 0, 12.59]])
    sites = np.array([[4, 8, 3], [8, 4, 9], [8, 4, 3], [4, 8, 9]]) / 12
    state = converge(
        jlapw.Crystal(cell, sites @ cell, "BBNN"), jlapw.Model("lda"), kpts=(3, 3, 2), precision="fast"
    )
    spectrum = jlapw.core_spectrum(state, kpts=(6, 6, 2), width=0, resolution=0.02, span=0.5)
    along, across = spectrum.polarised([0, 0, 1]), spectrum.polarised([1, 2, 0])
    peak = along.argmax()
    assert (spectrum.energies[peak] - spectrum.onset) * Hartree < 3 and across[peak] < 0.02 * along[peak]
    assert across.max() > 0.2 * along[peak] and np.allclose(across, spectrum.polarised([1, 0, 0]))


@pytest.mark.long
def test_irons_dichroism_gives_its_orbital_moment_and_turns_with_it():
    crystal, curves = jlapw.Crystal.from_ase(bulk("Fe", a=2.866)), []
    for axis in (0, 0, 1), (-1, 0, 0):
        model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.01), spin=True, axis=axis)
        state = converge(crystal, model, kpts=(6, 6, 6), precision="fast")
        spectrum = jlapw.core_spectrum(state, edge="L23", width=0, resolution=0.02, span=0.2)
        curves.append(spectrum.circular_dichroism(np.abs(axis)))
        assert jlapw.hyperfine_fields(state, "orbital")[0] > 1
    assert abs(curves[0] + curves[1]).max() < 1e-3 * abs(curves[0]).max()

    # The sum rule on the cross sections, as experiments apply it, over the empty d states: 0.2 Ha of them.
    edges = [
        jlapw.core_spectrum(state, edge=edge, width=0, resolution=0.01, span=0.2) for edge in ("L2", "L3")
    ]
    dichroism = sum(np.trapezoid(s.circular_dichroism(axis), s.energies) for s in edges)
    total = sum(np.trapezoid(3 * s.isotropic, s.energies) for s in edges)
    dos = jlapw.density_of_states(state, width=0.004)
    x = (dos.energies - float(state.fermi_energy)) / 0.01
    holes = np.trapezoid(dos.projected[:, 0, 2].sum(axis=0) * (x < 20) / (1 + np.exp(-x)), dos.energies)
    by_sum_rule, moment = -2 * holes * dichroism / total, float(state.orbital_moments[0] @ np.array(axis))
    print(f"L is {by_sum_rule:.4f} by the sum rule with {holes:.2f} holes, and {moment:.4f} in the state")
    assert by_sum_rule == pytest.approx(moment, rel=0.1)


@pytest.mark.long
def test_a_turned_magnet_without_spin_orbit_coupling_has_the_turned_spectrum():
    def spectrum(moment):
        crystal = jlapw.Crystal(2.71 * (1 - 2 * np.eye(3)), [[0, 0, 0]], ["Fe"], [moment])
        model = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.01), spin=True)
        state = converge(crystal, model, kpts=(4, 4, 4), precision="fast")
        assert abs(jlapw.hyperfine_fields(state, "dipolar", vector=True)).max() < 1e-3
        return jlapw.core_spectrum(state, edge="L3", span=0.2)

    direction, across = np.array([1, 1, 1]) / np.sqrt(3), np.array([1, -1, 0])
    collinear, turned = spectrum(2.5), spectrum(2.5 * direction)
    assert np.allclose(turned.isotropic, collinear.isotropic, atol=2e-3 * collinear.isotropic.max())
    dichroism = turned.circular_dichroism(direction)
    assert (
        dichroism.min() < -0.05 * turned.isotropic.max()
        and abs(turned.circular_dichroism(across)).max() < 1e-8
    )
