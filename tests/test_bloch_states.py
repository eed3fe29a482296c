"""The layer of Bloch states: its two solvers against each other, and its derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import FCC, MODEL, converge, slope

import jlapw
from jlapw.basis.variants import basis_at
from jlapw.bloch.eigenstates import Measure
from jlapw.bloch.measures import Velocities
from jlapw.bloch.overlaps import Overlaps
from jlapw.properties.bands import states
from jlapw.properties.bands.band_structure import bands_at
from jlapw.runtime.modules import replaced

POINTS = np.array([[0.13, 0.29, -0.41], [0.0, 0.0, 0.0]])


@pytest.fixture
def iteratively(monkeypatch):
    def switch():
        for table in "_DENSE_SIZE", "_DENSE_RATIO":
            monkeypatch.setattr(states, table, dict.fromkeys(getattr(states, table), 0))

    return switch


@pytest.mark.parametrize("batch", ["auto", "all"])
def test_the_iterative_solver_finds_the_dense_ones_states(silicon, iteratively, batch):
    dense = bands_at(silicon, POINTS, 8)
    iteratively()
    found = bands_at(replaced(silicon, solver=jlapw.Solver(batch=batch)), POINTS, 8)
    assert 0 < abs(found.energies - dense.energies).max() < 1e-8
    assert abs(found.characters - dense.characters)[:, 0].max() < 1e-4  # no two of these bands are degenerate


def test_it_serves_a_basis_that_is_nearly_dependent(iteratively):
    crystal = jlapw.Crystal(3.75 * FCC, [[0, 0, 0]], ["Pt"])
    keywords = {"kpts": (4, 4, 4), "rmt": {"Pt": 2.0}, "valence": {"Pt": ["5s", "5p", "5d", "6s"]}}
    state = converge(crystal, MODEL, rkmax=13.0, **keywords)
    dense = bands_at(state, POINTS, None).energies
    iteratively()
    assert 0 < abs(bands_at(state, POINTS, None).energies - dense).max() < 1e-6


def test_the_derivatives_by_k_are_the_velocities_and_their_slope(silicon):
    basis = states.with_band_count(basis_at(silicon.basis, POINTS[:1]), 8, is_complex=True)
    direction = np.array([0.6, 0.0, 0.8])

    def lowest(step):
        points = basis.kpoints.points + step * silicon.crystal.cell @ direction / (2 * np.pi)
        moved = replaced(basis, kpoints=basis.kpoints._replace(points=points))
        return states.solve_in(silicon, moved, Measure())[0][0, 0, :4]

    def slopes(step):
        return jax.jvp(lowest, (step,), (1.0,))[1]

    first, second = jax.jvp(slopes, (0.0,), (1.0,))
    velocities = states.solve_in(silicon, basis, Velocities())[1][0, 0]
    assert np.allclose(first, direction @ np.diagonal(velocities, axis1=1, axis2=2)[:, :4], atol=1e-9)
    assert np.allclose(first, slope(lowest, 1e-4), atol=1e-6)
    assert np.allclose(second, (lowest(1e-3) - 2 * lowest(0.0) + lowest(-1e-3)) / 1e-6, atol=1e-3)


def test_an_overlap_with_an_image_has_the_gradient_of_finite_differences(rattled):
    """One atom moves in a fixed potential. The state at -k is the image of that at k."""
    point = np.array([0.15, 0.06, -0.12])

    def overlap(step):
        positions = rattled.crystal.positions + step * np.array([[0, 0, 0], [1.0, 0.5, 0.2]])
        layer = states.BlochStates(
            replaced(rattled, crystal=replaced(rattled.crystal, positions=positions)), 6
        )
        layer.solve(np.array([point, -point]))
        pair = (layer.at(0, k).of_bands(slice(4)) for k in (point, -point))
        return jnp.sum(abs(Overlaps(layer.spheres[0])(*pair)) ** 2)

    gradient = jax.jit(jax.grad(overlap))(0.0)
    assert abs(gradient) > 1e-3
    assert abs(gradient / slope(overlap, 1e-3) - 1) < 1e-4
