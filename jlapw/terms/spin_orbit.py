"""Spin-orbit coupling: what Dirac's radial equation has beyond the scalar-relativistic one.

With 1 + kappa = -sigma . L, the |Dg|^2 of `atom/radial_equation.py` gains -sigma . L (r g^2)' / r^2, with the weight
1 / 2M. By parts that is sigma . L V' / (4 M^2 c^2 r). The mass M is that of the free atom, as everywhere.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from jlapw.atom.radial_equation import SPEED_OF_LIGHT
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spinors import low_operator, sphere_pauli
from jlapw.numerics.harmonics import angular_momentum
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import BandTerm, SphereMatrices, Terms
from jlapw.system.model import Model, spin_axis


class SpinOrbit(BandTerm):
    axis: Float[Any, "3"]

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(spin_axis(model)),) if model.relativity == "spin-orbit" else ()

    def demands(self) -> dict[str, Any]:
        return {"spin_orbit": True}

    def sphere_matrices(
        self, geometry: Geometry, radial: RadialFunctions, potential: Field
    ) -> SphereMatrices:
        """xi_ij sigma . L between the rows with l <= 3, in hartree.

        For radial functions g_i and g_j in a sphere of radius R, xi_ij = int (1 / 2M(R) - 1 / 2M) (r g_i g_j)' dr.
        """
        basis = geometry.basis
        free = basis.tables.atom_potential[basis.kinds, : radial.components.shape[-1]]
        mass = 1 - free / (2 * SPEED_OF_LIGHT**2)
        # (1 / 2M(R) - 1 / 2M) (2Mc)^2. The constant removes a surface term that the interstitial cancels.
        weights = geometry.radial_weights * (free[:, -1:] - free) * mass / mass[:, -1:]
        slope = radial.components[:, :, 1]
        over_r = radial.components[:, :, 2]
        half = jnp.einsum("safr,tagr->stafg", (slope + over_r / 2) * weights[:, None], over_r)
        strength = half + half.transpose(1, 0, 2, 4, 3)
        angular = jnp.einsum("aist,imn->astmn", sphere_pauli(radial, self.axis)[:, 1:], angular_momentum(3))
        return SphereMatrices(coupled=low_operator(basis.layout, strength, angular))
