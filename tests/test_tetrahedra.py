import numpy as np
import pytest
from systems import FCC

import jlapw
from jlapw.basis.kpoints import first_images
from jlapw.basis.symmetry import Group, space_group
from jlapw.properties.bands.tetrahedra import (
    Tetrahedra,
    binned_density,
    count_below,
    filling_energy,
    tetrahedra,
)


def free_electrons(cell, mesh, symmetry=True):
    """The tetrahedra, and the lowest band k^2 / 2."""
    rotations = space_group(jlapw.Crystal(cell, [[0, 0, 0]], ["H"]), symmetry).rotations
    first = first_images(Group(rotations, None), mesh, (0, 0, 0))
    points = np.transpose(np.unravel_index(np.unique(first), mesh)) / mesh
    waves = (points[:, None] - np.indices((2, 2, 2)).reshape(3, -1).T) @ (2 * np.pi * np.linalg.inv(cell).T)
    return tetrahedra(cell, mesh, first), (waves**2).sum(axis=-1).min(axis=1)[:, None] / 2


def test_free_electrons_converge_as_the_square_of_the_step():
    cell, energies = 4 * FCC, np.linspace(0.1, 0.2, 11)
    exact = abs(np.linalg.det(cell)) * (2 * energies) ** 1.5 / (6 * np.pi**2)
    coarse, fine = (
        abs(count_below(*free_electrons(cell, (n, n, n)), energies)[:, 0] / exact - 1).mean()
        for n in (16, 32)
    )
    assert fine < 0.01 and 3.5 < coarse / fine < 4.5
    density = binned_density(*free_electrons(cell, (32, 32, 32)), energies)[:, 0]
    assert np.allclose(density[1:-1], (1.5 * exact / energies)[1:-1], rtol=0.01)


def test_one_point_along_an_axis_gives_the_constant_density_of_a_plane():
    zone, levels = free_electrons(np.diag([5.0, 5, 30]), (60, 60, 1))
    assert np.allclose(binned_density(zone, levels, np.linspace(0.05, 0.15, 5)), 25 / (2 * np.pi), rtol=0.01)


def test_the_weights_of_the_corners_match_random_sampling():
    levels, energies = np.array([[0.7], [0.0], [1.0], [0.2]]), np.array([0.1, 0.2, 0.45, 0.7, 0.85, 1.0])
    samples = np.random.default_rng(0).dirichlet(np.ones(4), 1_000_000)
    sampled = (samples @ levels < energies).T @ samples / len(samples)
    one = Tetrahedra(np.arange(4)[None], np.ones(1))
    assert np.allclose(count_below(one, levels, energies, np.eye(4)[:, None]), sampled, rtol=0, atol=1e-3)


@pytest.mark.parametrize("mesh", [(1, 1, 1), (4, 1, 1), (4, 4, 4)])
def test_flat_bands_are_kept_on_any_grid(mesh):
    zone, band = free_electrons(4 * FCC, mesh, symmetry=False)
    levels = np.hstack([0 * band - 2, 0 * band - 2, 1e-13 * band - 1, band])
    for energies in [-3, 2], [-3, -2, -1, 0.3, 2], np.linspace(-3, 2, 777):
        density = binned_density(zone, levels, np.array(energies, float))[:, 0]
        assert density.min() > -1e-9 and np.isclose(np.trapezoid(density, energies), 4, rtol=0, atol=1e-10)
    assert filling_energy(zone, levels, 3, -0.5) == -0.5
    assert abs(filling_energy(zone, levels, 1, 0.0) + 2) < 1e-8


def test_a_magnetic_metal_holds_its_electrons(iron):
    dos = jlapw.density_of_states(iron, method="tetrahedron")
    assert abs(dos.fermi_energy - iron.fermi_energy) < 0.02
    filled = np.linspace(dos.energies[0], dos.fermi_energy, 9)
    coarse = jlapw.density_of_states(iron, (8, 8, 8), energies=filled, method="tetrahedron")
    up, down = np.trapezoid(coarse.total, filled)
    assert abs(up + down - iron.basis.valence_electrons) < 1e-6 and abs(up - down - iron.moment) < 0.15

    smooth = jlapw.density_of_states(iron)
    semicore = dos.energies < dos.fermi_energy - 1
    ours, theirs = (np.trapezoid(d.projected[..., semicore], d.energies[semicore]) for d in (dos, smooth))
    assert ours[:, 0, 1].min() > 2.9 and np.allclose(ours, theirs, rtol=0, atol=1e-5)


def test_bad_arguments_are_refused(iron):
    with pytest.raises(ValueError, match="Unknown method"):
        jlapw.density_of_states(iron, method="tetra")
    with pytest.raises(ValueError, match="rising order"):
        jlapw.density_of_states(iron, energies=[0.2, 0.1], method="tetrahedron")
