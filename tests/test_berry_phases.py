"""Overlaps of Bloch states, and the polarisation and topological indices that follow from them."""

import jax
import numpy as np
import pytest
from systems import FCC, converge, silicon_crystal
from test_hand_offs import command  # noqa: F401  (a fixture)

import jlapw
from jlapw.bloch.overlaps import Overlaps
from jlapw.bloch.waves import with_phases
from jlapw.cycle.state import last_solution
from jlapw.numerics.spin import PAULI
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.states import BlochStates, solved_at
from jlapw.properties.topology.berry_phase import mean_phase, nearest_to_zero
from jlapw.properties.topology.wilson_loops import refined_planes
from jlapw.properties.wannier.scdm import Points, values_at
from jlapw.runtime.modules import changed

COLD = jlapw.Model("lda", smearing=jlapw.FermiDirac(0.001))
POINT = np.array([0.13, 0.29, -0.41])


def assert_images_are_eigenstates(state, bands):
    """Each image of one point, far outside the zone, against a solve there. H = sum e |n><n| fixes no gauge."""
    states = BlochStates(state, bands + 4)
    points = POINT @ np.asarray(state.basis.group.k_rotations)[:: 1 + len(state.basis.group.k_rotations) // 8]
    levels = states.solve(points)[-1]
    assert len(states.irreducible(0)) == 1
    overlaps = Overlaps(states.spheres[-1])
    for point, own, (energies, direct) in zip(points, levels, solved_at(state, points, bands + 4)):
        image = states.at(len(direct) - 1, point + [2, 0, -1])
        theirs = with_phases(direct[-1], states.spheres[-1], np.asarray(state.basis.origin)).of_bands(
            slice(bands)
        )
        shift = np.round(image.point - theirs.point).astype(int)
        matrix = overlaps(image, theirs._replace(point=theirs.point + shift, miller=theirs.miller - shift))
        assert abs(overlaps(image, image) - np.eye(bands + 4)).max() < 1e-7
        assert abs(matrix.conj().T * own @ matrix - np.diag(energies[-1, :bands])).max() < 1e-5
    return states


def test_images_of_a_solved_point_are_the_states_there(silicon):
    states = assert_images_are_eigenstates(silicon, 4)
    spheres, bloch = states.spheres[0], states.at(0, POINT).of_bands(slice(4))
    surface = np.array([[0.6, 0, 0.8]]) * 2.1
    inside, outside = (
        values_at(spheres, bloch, Points(np.array([1]), surface * x)) for x in (0.9999, 1.0001)
    )
    assert abs(inside - outside).max() < 2e-3 * abs(inside).max()


def two_band_links(mass, blocks):
    """Of Qi, Wu and Zhang's model, whose lower band has C = -+1 for 0 < +-mass < 2; or of it and its time reverse."""

    def links(x, y):
        kx, ky = np.meshgrid(2 * np.pi * x, 2 * np.pi * y, indexing="ij")
        d = np.array([np.sin(kx), np.sin(ky), mass + np.cos(kx) + np.cos(ky)])
        h = np.tensordot(d, PAULI[1:], (0, 0))
        if blocks == 2:  # Bernevig, Hughes and Zhang's, with a coupling that breaks inversion
            coupling = np.broadcast_to(0.1j * PAULI[2], h.shape)
            h = np.block([[h, coupling], [-coupling, h[::-1, ::-1].conj()]])
        u = np.pad(np.linalg.eigh(h[:-1, :-1])[1][..., :blocks], ((0, 1), (0, 1), (0, 0), (0, 0)), "wrap")
        return [(u[:-1, :-1].conj().mT @ u[1:, :-1], u[:-1, :-1].conj().mT @ u[:-1, 1:])]

    return links


@pytest.mark.parametrize("mass, index", [(1.0, 1), (-1.0, -1), (1.7, 1), (2.3, 0)])
def test_indices_of_models_on_a_mesh_that_starts_too_coarse(mass, index):
    line = np.linspace(0, 1, 5)
    (single,), (double,) = (refined_planes(two_band_links(mass, blocks), line, line) for blocks in (1, 2))
    # The lower band's curvature is d . (d_x d x d_y d) / 2 |d|^3.
    kx, ky = np.meshgrid(*[np.linspace(0, 2 * np.pi, 200, endpoint=False)] * 2)
    d = np.array([np.sin(kx), np.sin(ky), mass + np.cos(kx) + np.cos(ky)])
    normal = np.cross([np.cos(kx), 0 * kx, -np.sin(kx)], [0 * ky, np.cos(ky), -np.sin(ky)], axis=0)
    exact = np.pi * np.mean(np.sum(d * normal, axis=0) / np.linalg.norm(d, axis=0) ** 3)
    assert single.chern == pytest.approx(exact, abs=1e-6) and abs(single.chern) == abs(index)
    assert (double.chern, double.z2) == (0, abs(index))


def planes_of(hamiltonian, filled, count):
    """Of the lowest bands of H(x, y), from a first mesh of count x count."""

    def solved(x, y):
        return np.linalg.eigh(hamiltonian(*np.meshgrid(2 * np.pi * x, 2 * np.pi * y, indexing="ij")))

    def links(x, y):
        u = np.pad(solved(x[:-1], y[:-1])[1][..., :filled], ((0, 1), (0, 1), (0, 0), (0, 0)), "wrap")
        return [(u[:-1, :-1].conj().mT @ u[1:, :-1], u[:-1, :-1].conj().mT @ u[:-1, 1:])]

    line = np.linspace(0, 1, count + 1)
    return refined_planes(links, line, line, lambda x, y: np.diff(solved(x, y)[0])[..., filled - 1])[0]


@pytest.mark.parametrize("count", [4, 6, 8, 10])
@pytest.mark.parametrize("bond", [1.0, 1.17])
@pytest.mark.parametrize("field, z2", [(0.0, 1), (0.002, 1), (0.01, 0), (0.1, 0)])
def test_a_narrow_gap_has_one_index_on_every_first_mesh(field, z2, bond, count):
    """Kane and Mele's honeycomb, whose gap closes at a field of 3 sqrt(3) times its coupling of 0.001.

    One stronger bond moves the cones off K.
    """

    def hamiltonian(x, y):
        hopping = bond + np.exp(1j * x) + np.exp(1j * y)
        coupling = 0.002 * (np.sin(x) - np.sin(y) + np.sin(y - x))
        spins = [np.array([hopping.real, hopping.imag, field + sign * coupling]) for sign in (1, -1)]
        up, down = (np.tensordot(d, PAULI[1:], (0, 0)) for d in spins)
        return np.block([[up, 0 * up], [0 * up, down]])

    plane = planes_of(hamiltonian, 2, count)
    assert (plane.chern, plane.z2) == (0, z2)


@pytest.mark.parametrize("mass, index", [(1.98, 1), (2.02, 0)])
@pytest.mark.parametrize("count", [4, 6])
def test_bands_that_are_inverted_only_between_the_first_points(mass, index, count):
    """The model of `two_band_links`, with a weak coupling and its small pocket moved off the mesh."""

    def hamiltonian(x, y):
        d = [0.02 * np.sin(x - 0.7), 0.02 * np.sin(y - 0.6), mass + np.cos(x - 0.7) + np.cos(y - 0.6)]
        return np.tensordot(d, PAULI[1:], (0, 0))

    assert abs(planes_of(hamiltonian, 1, count).chern) == index


def test_bands_that_cross_between_the_points_are_refused():
    def links(x, y):
        u = np.eye(2)[1 * (abs(x - 0.5) < 0.2137)][:, None, :, None] * np.ones((len(y), 1, 1))
        return [(u[:-1, :-1].mT @ u[1:, :-1] + 1e-9, u[:-1, :-1].mT @ u[:-1, 1:])]

    with pytest.raises(ValueError, match="cross the others"):
        refined_planes(links, np.linspace(0, 1, 5), np.linspace(0, 1, 5))


def test_branches():
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    smooth = 3 + np.sin(angles)[:, None] + np.cos(angles)
    assert np.exp(1j * mean_phase(np.angle(np.exp(1j * smooth)))) == pytest.approx(np.exp(3j))
    with pytest.raises(ValueError, match="Chern"):
        mean_phase(smooth + angles)
    skewed = np.array([[1, 0, 0], [7, 1, 0], [3, -5, 1.0]])
    assert np.allclose(nearest_to_zero([4.3, -0.4, 2.1] @ np.linalg.inv(skewed), skewed), [0.3, -0.4, 0.1])


def test_silicon_has_no_polarisation_and_iron_is_refused(silicon, iron, command):  # noqa: F811
    jlapw.save("si.h5", silicon)
    results = command("polarisation si.h5 --berry-kpts 2 2 2")
    assert abs(np.array(results["polarisation_c_per_m2"])).max() < 1e-6
    quanta = 57.2148 * silicon.crystal.cell / silicon.crystal.volume  # e / bohr^2 is 57.2148 C / m^2
    assert np.allclose(results["quanta_c_per_m2"], quanta, rtol=1e-4)
    with pytest.raises(ValueError, match="metal"):
        jlapw.polarisation(iron)
    with pytest.raises(ValueError, match="metal"):
        jlapw.wilson_loops(iron)
    with pytest.raises(ValueError, match="time reversal"):
        jlapw.z2_indices(iron)


def test_the_born_charge_of_boron_nitride_from_its_polarisation():
    """In a left-handed cell, with the atoms outside it. In the perfect crystal N counts as a point charge of -3."""
    cell, bond, move = 6.850832 / 2 * FCC[[1, 0, 2]], np.full(3, 6.850832 / 4), np.full(3, 0.01)
    crystal = jlapw.Crystal(cell, np.array([move, bond + cell[0]]) + [9, -4, 1], ["B", "N"])
    state = converge(crystal, changed(COLD, xc="pbe"), kpts=(6, 6, 6), precision="fast")
    dipole = jlapw.polarisation(state) * float(crystal.volume)
    change = nearest_to_zero((dipole + 3 * bond) @ np.linalg.inv(cell), cell)
    assert np.allclose(change / move, 1.926, rtol=0.02)  # exciting's tutorial


@pytest.mark.filterwarnings("ignore:The smearing")
def test_the_indices_of_a_band_follow_from_its_parities(command):  # noqa: F811
    """Fu and Kane's rule, for the lowest sp band of simple cubic gallium, which spin-orbit coupling sets apart."""
    crystal = jlapw.Crystal(4.6 * np.eye(3), [[0, 0, 0]], ["Ga"])
    model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.02))
    state = converge(crystal, model, precision="fast", kpts=(2, 2, 2), rkmax=5, lmax_apw=4, lmax_potential=4)
    is_odd = {}  # by the number of halves in k
    points = jax.device_get(state.basis.kpoints)
    for k, miller, mask, vectors in zip(
        points.points, points.miller, points.mask, last_solution(state).bands.vectors[0]
    ):
        waves = (miller + k)[mask > 0]
        coefficients = np.asarray(vectors[: 2 * len(waves), 10]).reshape(-1, 2)
        inverted = np.vdot(coefficients[np.lexsort(waves.T)], coefficients[np.lexsort(-waves.T)])
        is_odd[np.count_nonzero(k)] = int(inverted.real < 0)
    centre = (is_odd[0] + is_odd[2]) % 2  # the plane through Gamma, X, X and M
    edge = (is_odd[1] + is_odd[3]) % 2  # that through X, M, M and R
    assert centre or edge
    assert jlapw.z2_indices(state, (4, 4, 4), range(10, 12)) == ((centre + edge) % 2, edge, edge, edge)
    assert jlapw.wilson_loops(state, (4, 4, 4), range(10, 12)).z2 == centre
    jlapw.save("ga.h5", state)
    assert command("topology ga.h5 --band-range 10 11 --berry-kpts 4 4 4 --height 0.5")["z2"] == edge


@pytest.mark.long
def test_spinors_of_silicon_are_trivial(command):  # noqa: F811
    state = converge(
        silicon_crystal(), changed(COLD, relativity="spin-orbit"), kpts=(2, 2, 2), precision="fast"
    )
    assert_images_are_eigenstates(state, 8)
    jlapw.save("si.h5", state)
    results = command("topology si.h5 --z2-indices --plot loops.png")
    assert (results["chern"], results["z2"], results["z2_indices"]) == (0, 0, [0, 0, 0, 0])
    with pytest.raises(ValueError, match="touch"):
        jlapw.wilson_loops(state, bands=range(7))


@pytest.mark.long
def test_images_and_spins_of_a_non_collinear_magnet():
    moments = [[2, 0, 2], [-2, 0, 2]]
    crystal = jlapw.Crystal(5.4 * np.eye(3), [[0.3, 0, 0], [3, 2.7, 2.7]], ["Fe", "Fe"], moments)
    model = jlapw.Model("lda", "spin-orbit", jlapw.FermiDirac(0.02), spin=True, directions=moments)
    state = converge(crystal, model, kpts=(2, 2, 2), precision="fast", rkmax=6, lmax_apw=5)
    states = assert_images_are_eigenstates(state, 16)
    expected = bands_at(state, POINT[None], 20).spins[0, 0]
    spins = Overlaps(states.spheres[0]).spin(states.at(0, POINT))
    assert np.allclose(np.diagonal(spins, axis1=1, axis2=2).T, expected, atol=0.02)
