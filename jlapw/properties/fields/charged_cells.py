"""What the periodic images and the background add to the energy of a charged cell.

In the cell, a unit charge has the potential 1/r + phi(r), whose mean is zero. Near the charge the images' part is
phi = phi_0 + r . A . r / 2 + ..., so a molecule with charge q, dipole d and second moments Q gains

    q^2 phi_0 / 2 + (q tr(A Q) - d . A . d) / 2:        Makov and Payne, Phys. Rev. B 51, 4014 (1995), for any cell.

In an insulator phi is screened by the dielectric tensor. The screening cloud has a size too, which shifts the potential
everywhere by a constant of order 1 / volume. Far from the charge that constant is what the calculation's potential has
beyond the screened point charge's. Both parts grow in proportion to q, so the energy gains half of q times each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.geometry import find_mic, minkowski_reduce
from ase.units import Bohr
from jaxtyping import Array, Float
from scipy.special import erf, erfc

from jlapw.cycle.start import inputs_of
from jlapw.cycle.state import State
from jlapw.numerics.harmonics import Y00, angular_rule, solid_harmonics
from jlapw.potential.electrostatics import coulomb_energy
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry, without_bands
from jlapw.potential.values import surface_potential
from jlapw.runtime.programs import Program
from jlapw.system.crystal import Crystal
from jlapw.system.vacuum import OPEN_GAP, gaps_between, vacua

_EWALD_REACH = 5.5  # erfc of it is 1e-14
_NARROWEST_VACUUM = 6.5
_BOND_SLACK = 3.0  # bohr
_FAR = 0.75  # of the greatest distance from the hole


def is_isolated(crystal: Crystal) -> bool:
    """Whether it is an atom or a molecule in a box. The planes of a solid of large atoms lie far apart too."""
    bond = 2 * max(covalent_radii[atomic_numbers[symbol]] for symbol in crystal.symbols) / Bohr
    return bool(vacua(crystal).widths.min() > min(OPEN_GAP, max(_NARROWEST_VACUUM, bond + _BOND_SLACK)))


def _lattice(vectors: Float[np.ndarray, "3 3"], radius: float) -> Float[np.ndarray, "point 3"]:
    """At least the points within `radius`, without the origin."""
    counts = np.ceil(radius * np.linalg.norm(np.linalg.inv(vectors), axis=0)).astype(int)
    whole = np.indices(2 * counts + 1).reshape(3, -1).T - counts
    return whole[whole.any(axis=1)] @ vectors


def image_potential(
    cell: Float[np.ndarray, "3 3"], points: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, " n"]:
    """phi, by Ewald's sum over the lattice vectors R and G that are not zero:

    phi(r) = sum_R erfc(eta |r + R|) / |r + R| - erf(eta r) / r
             + 4 pi / V sum_G cos(G . r) exp(-G^2 / 4 eta^2) / G^2 - pi / (eta^2 V).
    """
    volume = abs(np.linalg.det(cell))
    cell = np.asarray(minkowski_reduce(cell)[0])
    eta = np.sqrt(np.pi) / np.cbrt(volume)
    r = np.linalg.norm(points, axis=1) + 1e-100
    distances = np.linalg.norm(points[:, None] + _lattice(cell, _EWALD_REACH / eta + r.max()), axis=-1)
    g = _lattice(2 * np.pi * np.linalg.inv(cell).T, 2 * eta * _EWALD_REACH)
    squares = np.sum(g**2, axis=1)
    smooth = 4 * np.pi / volume * np.cos(points @ g.T) @ (np.exp(-squares / (4 * eta**2)) / squares)
    near = np.sum(erfc(eta * distances) / distances, axis=1) - erf(eta * r) / r
    return near + smooth - np.pi / (eta**2 * volume)


def _curvature(cell: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "3 3"]:
    """A, by central differences."""
    steps = 0.01 * np.eye(3)
    plus, minus = (image_potential(cell, (steps[:, None] + s * steps).reshape(9, 3)) for s in (1, -1))
    return (plus - minus).reshape(3, 3) / (2 * 0.01**2)


@Program
def _parts(geometry: Geometry, density: Field) -> tuple[Float[Array, "x y z"], Float[Array, "atom LM r"]]:
    """The plane waves in all of space, and the charge that each sphere has beyond them."""
    total = density.total()
    beyond = total.spheres - geometry.spheres_from_waves(total.waves)
    return geometry.to_grid(total.waves), beyond * geometry.radial_weights[:, None]


def _moments(state: State) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3 3"]]:
    """d and Q of nuclei and electrons, with the cell cut in the middle of each vacuum, about its centre."""
    crystal = state.crystal
    basis = state.basis
    cell = np.asarray(crystal.cell)
    families = vacua(crystal).families
    cuts = gaps_between(crystal, families)[1]

    def from_centre(fractional: np.ndarray) -> np.ndarray:
        return ((fractional @ families.T - cuts) % 1 - 0.5) @ np.linalg.solve(families.T, cell)

    smooth, spheres = jax.device_get(_parts(without_bands(inputs_of(state).geometry()), state.density))
    grid = from_centre(np.indices(smooth.shape).reshape(3, -1).T / smooth.shape + np.asarray(basis.origin))
    nuclei = from_centre(np.asarray(crystal.positions) @ np.linalg.inv(cell))
    directions, weights = angular_rule(5)
    harmonics = np.asarray(solid_harmonics(2, directions))[: spheres.shape[1]] * weights
    kinds = np.asarray(basis.kinds)
    inside = nuclei[:, None, None] + np.asarray(basis.tables.mesh.r)[kinds, :, None, None] * directions
    points = np.concatenate([nuclei, grid, inside.reshape(-1, 3)])
    on_grid = smooth.ravel() * abs(np.linalg.det(cell)) / smooth.size
    in_spheres = np.einsum("alr,ld->ard", spheres[:, :9], harmonics).ravel()
    charges = np.concatenate([np.asarray(crystal.nuclear_charges), -on_grid, -in_spheres])
    return charges @ points, (points.T * charges) @ points


def molecule_error(state: State) -> float:
    """The energy of a molecule in its box, less that of the molecule alone."""
    cell = np.asarray(state.crystal.cell)
    charge = float(state.crystal.charge)
    dipole, second = _moments(state)
    curvature = _curvature(cell)
    constant = image_potential(cell, np.zeros((1, 3)))[0]
    return float(charge**2 * constant + charge * np.sum(curvature * second) - dipole @ curvature @ dipole) / 2


@Program
def _potentials(geometry: Geometry, density: Field) -> tuple[Float[Array, ""], Float[Array, " atom"]]:
    total = density.total()

    def with_more(electrons: Array) -> Array:
        return coulomb_energy(geometry, geometry.with_uniform(total, electrons))

    return jax.grad(with_more)(jnp.zeros(())), Y00 * surface_potential(geometry, total)[1][:, 0]


def electrostatic_levels(state: State) -> tuple[float, Float[np.ndarray, " atom"]]:
    """An electron's potential energy on the scale of the bands: its mean in the cell, and on each sphere's surface.

    The energy of a charged cell counts from that mean, so an electron of energy e adds e less the mean to it.
    """
    mean, surfaces = jax.device_get(_potentials(without_bands(inputs_of(state).geometry()), state.density))
    return float(mean), surfaces


def insulator_error(ground: State, ion: State, atom: int, dielectric: Float[np.ndarray, "3 3"]) -> float:
    """What the images of an atom that lacks one electron add to its energy: (phi_0 + the far atoms' shift) / 2."""
    cell = np.asarray(ion.crystal.cell)
    positions = np.asarray(ion.crystal.positions)
    values, axes = np.linalg.eigh(dielectric)
    scaled = axes / np.sqrt(values)
    factor = 1 / np.sqrt(values.prod())  # makes the medium a vacuum
    constant = factor * image_potential(cell @ scaled, np.zeros((1, 3)))[0]
    if len(positions) == 1:
        return float(constant / 2)
    offsets, distances = find_mic(positions - positions[atom], cell)
    far = distances > _FAR * distances.max()
    points = offsets[far] @ scaled
    radii = np.asarray(ion.basis.tables.radius)[np.asarray(ion.basis.kinds)][far]
    model = factor * (image_potential(cell @ scaled, points) + 1 / np.linalg.norm(points, axis=1))
    # The background's potential is not harmonic: its mean on a sphere exceeds its value at the centre.
    model += 2 * np.pi * radii**2 / (3 * abs(np.linalg.det(cell)) * values.mean())
    before, after = (surfaces[far] - mean for mean, surfaces in map(electrostatic_levels, (ground, ion)))
    return float(constant + np.mean(before - after - model)) / 2
