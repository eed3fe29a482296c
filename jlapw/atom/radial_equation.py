"""One variational form for the Schroedinger, scalar-relativistic and Dirac radial equations.

With the large component g, the mass M = 1 + (e - V) / 2c^2, and |Dg|^2 = (g' + a g / r)^2 + b g^2 / r^2:

    kinetic energy = int (1/M - 1/2M^2) |Dg|^2,        density = g^2 + |Dg|^2 / (2Mc)^2.

Dirac has (a, b) = (1 + kappa, 0); the others have (0, l(l+1)); Schroedinger has 1/c = 0. This is the Dirac
energy with the small component Dg / 2Mc. It is stationary in M, so M may come from the free atom: the
error is of second order in the change of (e - V) / 2c^2. The code serves NumPy and JAX arrays alike.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jlapw.numerics.radial_mesh import RadialMesh, node_matrix

SPEED_OF_LIGHT = 137.035999084  # CODATA 2018


class RadialEquation(NamedTuple):
    mesh: RadialMesh
    a: Any
    b: Any
    binding: Float[Any, " r"]  # e - V, for the mass
    inverse_c: float
    # W of an added -div(W grad) / 2, a meta-GGA's dE/d(tau); it multiplies `tau_factor` |Dg|^2.
    stiffness: Any = None

    @property
    def _mass(self) -> Float[Any, " r"]:
        return 1 + self.binding * self.inverse_c**2 / 2

    @property
    def kinetic_weights(self) -> Float[Any, " r"]:
        """Of |Dg|^2 in the kinetic energy: the mesh's weights times 1/M - 1/2M^2."""
        return self.mesh.weights * (1 - 0.5 / self._mass) / self._mass

    @property
    def tau_factor(self) -> Float[Any, " r"]:
        """1 / 2M: the kinetic-energy density is this times |Dg|^2, and stays below T at the nucleus."""
        return 0.5 / self._mass

    def _gradient_weights(self, potential: Any, stiffness: Any) -> Float[Any, " r"]:
        """Of |Dg|^2 in the potential energy."""
        weights = self.mesh.weights * potential * self.small_factor**2
        return weights if stiffness is None else weights + self.mesh.weights * stiffness * self.tau_factor

    @property
    def small_factor(self) -> Float[Any, " r"]:
        """1 / 2Mc."""
        return self.inverse_c / (2 * self._mass)

    def gradient(self, g: Float[Any, "*n r"]) -> tuple[Float[Any, "*n r"], Float[Any, "*n r"]]:
        """The radial and angular parts of Dg."""
        return g @ self.mesh.derivative.T + self.a * g / self.mesh.r, self.b**0.5 * g / self.mesh.r

    def density_and_kinetic(self, g: Float[Any, " r"]) -> tuple[Float[Any, " r"], Any]:
        """The density, as 4 pi times its spherical average, and the kinetic energy of the normalised orbital."""
        radial, angular = self.gradient(g)
        square = radial**2 + angular**2
        density = g**2 + self.small_factor**2 * square
        norm = density @ self.mesh.weights
        return density / norm, square @ self.kinetic_weights / norm

    def tau(self, g: Float[Any, " r"]) -> Float[Any, " r"]:
        """The kinetic-energy density of the normalised orbital, times 4 pi."""
        square = sum(part**2 for part in self.gradient(g))
        return self.tau_factor * square / ((g**2 + self.small_factor**2 * square) @ self.mesh.weights)

    def overlap_times(self, g: Float[Any, " r"]) -> Float[Any, " node"]:
        """S g."""
        return self.potential_times(1.0, g)

    def potential_times(
        self, potential: Any, g: Float[Any, " r"], stiffness: Any = None
    ) -> Float[Any, " node"]:
        """V g on the nodes, where <f|V|g> = int V (f g + Df . Dg / (2Mc)^2) r^2 dr, plus the term of `stiffness`."""
        r, weights, derivative = self.mesh
        weights = weights * potential
        small = self._gradient_weights(potential, stiffness)
        radial = small * self.gradient(g)[0]
        product = (weights + small * self.b / r**2) * g + radial @ derivative + self.a * radial / r
        return product @ node_matrix(len(r))

    def matrix(self, potential: Float[Any, " r"], kinetic: float = 1.0) -> Float[Any, "node node"]:
        """T + V on the nodes. `potential - e` gives H - e S; 1 with no kinetic part gives S."""
        r, weights, derivative = self.mesh
        nodes = node_matrix(len(r))
        stiffness = kinetic * self.kinetic_weights + self._gradient_weights(potential, self.stiffness)
        slope = derivative @ nodes + (self.a / r)[:, None] * nodes
        diagonal = (weights * potential + stiffness * self.b / r**2) @ nodes
        # Only s orbitals are free at the innermost radius. A large penalty keeps the others at zero there, which
        # shuts out the irregular solution.
        spring = kinetic * 1e6 * r[0] * (self.a**2 + self.b) * (np.arange(nodes.shape[1]) == 0)
        return (slope.T * stiffness) @ slope + (diagonal + spring) * np.eye(nodes.shape[1])
