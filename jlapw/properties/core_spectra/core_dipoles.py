"""Dipole matrix elements between the Dirac core states of one atom and the bands.

A band is sum a_f,lm,s g_f(r) Y_lm chi_s in the sphere. The small component of each of its parts is
(g' + (1 + kappa) g / r) / 2Mc, with 1 + kappa = -sigma . L. The direction of r has the same matrix between small
components as between large ones. So, for a core level (g_c, f_c) with the projector P on its j,

    <band| r_i |core> = sum conj(a) (R - R' sigma . L) (r_i / r) P,
    R = int r (g g_c + f_c (g' / 2Mc)) r^2 dr,        R' = int r f_c (g / 2Mcr) r^2 dr.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.atom.elements import configuration
from jlapw.atom.free_atom import free_atom
from jlapw.atom.radial_equation import RadialEquation
from jlapw.basis.basis import Basis
from jlapw.basis.species import TAIL_POINTS, Core, core_table
from jlapw.bloch.eigenstates import Measure
from jlapw.bloch.images import tensor_maps
from jlapw.density.core import core_orbitals
from jlapw.hamiltonian.operator import Operator
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spinors import sphere_pauli
from jlapw.numerics.harmonics import angular_momentum, gaunt
from jlapw.numerics.radial_mesh import interpolation_matrix
from jlapw.numerics.types import Table, Vectors
from jlapw.potential.effective import spherical_potential, spherical_stiffness
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Terms
from jlapw.system.core_hole import Level
from jlapw.system.model import Model, spin_axis

_MOST_OUTSIDE = 0.03  # of a core state's norm: the matrix elements end at the sphere


class Absorber(NamedTuple):
    """An atom, the states of its edge, and how the atoms that are equivalent to it stand in for other k-points."""

    atom: Int[Table, ""]
    core: Core  # one state for each j
    images: Int[Table, " image"]
    # They take each image's tensor to the atom, and together average over the group.
    turns: Float[Table, "image 9 9"]


def edge_states(basis: Basis, atom: int, level: Level) -> Core:
    """The free atom's. A shell that the basis has as valence serves too, if it lies inside the sphere."""
    kind = int(np.asarray(basis.kinds)[atom])
    element = basis.settings.elements[kind]
    shell = level.shell
    if shell not in configuration(element.symbol):
        raise ValueError(
            f"Atom {atom} is {element.symbol}, which has no {shell} electrons: choose another edge."
        )
    r, weights = (np.asarray(x)[kind] for x in basis.tables.extended_mesh[:2])
    resample = interpolation_matrix(free_atom(element.symbol).mesh.r, r)
    table = core_table(element._replace(core=(shell,)), 1 + (shell.l > 0), resample)
    outside = 1 - np.min(table.large[0, :, :-TAIL_POINTS] ** 2 @ weights[:-TAIL_POINTS])
    if outside > _MOST_OUTSIDE:
        raise ValueError(
            f"{shell} of {element.symbol} is no core level here: {outside:.0%} of it lies outside the sphere of "
            f"{element.radius} bohr. Choose a deeper edge, or raise rmt."
        )
    kept = np.flatnonzero((table.kappa == level.kappa) | (level.kappa == 0))
    return jax.tree.map(lambda x: np.take(x, kept, axis=min(x.ndim, 2) - 1), table)


def absorber(basis: Basis, atom: int, core: Core) -> Absorber:
    """What a k-point gives at an image of the atom, an image of that k-point gives at the atom."""
    group, origin = jax.device_get((basis.group, basis.origin))
    images, which = np.unique(group.images(basis.reference, atom, origin), return_inverse=True)
    turns = np.zeros((len(images), 9, 9))
    np.add.at(turns, which, tensor_maps(group, np.asarray(basis.reference.cell)) / len(which))
    return Absorber(np.array(atom), core, images, turns)


@cache
def _directions() -> Float[np.ndarray, "3 16 16"]:
    """r_i / r between the harmonics. Those of l = 1 are (y, z, x)."""
    return np.sqrt(4 * np.pi / 3) * gaunt(3, 1)[..., [3, 1, 2]].transpose(2, 0, 1)


def _angular(pauli: Complex[Array, "3 2 2"], core: Core) -> Complex[Array, "level 2 3 32 32"]:
    """(1, -sigma . L) (r_i / r) P, between (spin, lm)."""
    coupling = jnp.einsum("ist,imn->smtn", pauli, angular_momentum(3)).reshape(32, 32)
    degree = np.tile(np.repeat(np.arange(4), 2 * np.arange(4) + 1), 2)
    l = core.l[:, None, None]
    kappa = core.kappa[:, None, None]
    # sigma . L is l for j = l + 1/2, and -l - 1 for j = l - 1/2.
    projectors = jnp.where(kappa < 0, (l + 1) * np.eye(32) + coupling, l * np.eye(32) - coupling)
    projectors *= (degree == l) / (2 * l + 1)
    plain = np.kron(np.eye(2), _directions()) @ projectors[:, None]
    return jnp.stack([plain, -coupling @ plain], axis=1)


class Dipoles(Measure):
    """What the transitions of all k-points share."""

    absorber: Absorber
    levels: Float[Array, " level"]  # eigenvalues of the core states
    radial: Float[Array, "spin level 2 function"]  # R and R'
    angular: Complex[Array, "image level 2 3 32 32"]

    def of(self, operator: Operator, energies: Array, vectors: Vectors) -> Complex[Array, "band level 3 3"]:
        """sum_m <core m| r_i |band> <band| r_j |core m>, averaged over the group."""
        basis = operator.matching.geometry.basis
        function, lm = basis.layout.rows[:, basis.layout.low_rows]
        rows = operator.matching.to_spheres(vectors)
        rows = rows.reshape(basis.nspinor, len(basis.kinds), *rows.shape[1:])
        rows = rows[:, self.absorber.images][:, :, basis.layout.low_rows].conj()
        radial = self.radial[np.array([0, -1])] if basis.nspinor == 2 else self.radial[operator.spin][None]
        weights = radial[..., function, None] * np.eye(16)[lm]
        parts = jnp.einsum("sarb,svprm->avbpsm", rows, weights)
        angular = self.angular.reshape(*self.angular.shape[:4], 2, 16, 32)
        if basis.nspinor == 2:
            amplitudes = jnp.einsum("avbpsm,avpismc->avbic", parts, angular)
        else:  # the mean of the two directions of its spin, between which nothing chooses
            amplitudes = jnp.einsum("avbpm,avpismc->avbisc", parts[..., 0, :], angular) / np.sqrt(2)
            amplitudes = amplitudes.reshape(*amplitudes.shape[:4], -1)
        products = amplitudes.conj() @ amplitudes.swapaxes(-1, -2)
        mean = jnp.einsum("axy,avby->bvx", self.absorber.turns, products.reshape(*products.shape[:3], 9))
        return mean.reshape(*mean.shape[:2], 3, 3)


def core_dipoles(
    geometry: Geometry, model: Model, potential: Field, radial: RadialFunctions, site: Absorber, terms: Terms
) -> Dipoles:
    """The core states are those of the mean of the two spins' potentials."""
    basis = geometry.basis
    atom = site.atom
    core = site.core
    species = basis.species(basis.kinds[atom])._replace(core=core)
    row = int(model.inverse_c > 0)
    both = spherical_potential(geometry, potential), spherical_stiffness(geometry, potential, terms)
    inside, stiffness = jax.tree.map(lambda x: x[:2, atom].mean(axis=0), both)
    orbitals = core_orbitals(species, geometry.schedule, model.inverse_c, inside, stiffness)

    binding = core.energy[row][:, None] - species.atom_potential
    equation = RadialEquation(species.extended_mesh, core.a[row][:, None], 0.0, binding, model.inverse_c)
    large = orbitals.large
    small = equation.small_factor * equation.gradient(orbitals.large)[0]
    norms = jnp.sqrt((large**2 + small**2) @ species.extended_mesh.weights)[:, None]
    mesh = species.mesh
    large, small = ((x / norms)[:, : len(inside)] * mesh.r * mesh.weights for x in (large, small))
    components = radial.components[:, atom]
    first = large @ components[:, 0].swapaxes(1, 2)
    from_small = [small @ components[:, c].swapaxes(1, 2) if row else 0 * first for c in (1, 2)]
    integrals = jnp.stack([first + from_small[0], from_small[1]], axis=2)

    pauli = sphere_pauli(radial, spin_axis(model))[site.images, 1:]
    return Dipoles(site, orbitals.energies, integrals, jax.vmap(_angular, (0, None))(pauli, core))
