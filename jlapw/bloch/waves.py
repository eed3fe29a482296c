"""The wave functions of one spin and k, in a form that refers to no basis origin or spin axis:

    between the spheres:  psi_s(r) = sum_K c_sK e^{iK.r} / sqrt(Omega),    K = k + G,  s along z
    in sphere a:          psi(r) = sum_s chi_as sum_row A_as,row u_as,row(|r - tau_a|) Y_row(r - tau_a)

What works on them takes JAX arrays, and so has derivatives, or NumPy arrays, and then compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int


def array_module(*trees: Any) -> Any:
    """jax.numpy if any of the arrays is JAX's, or else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


class Bloch(NamedTuple):
    """`spinor` has one entry, or two."""

    point: Float[np.ndarray, "3"]  # fractional, as are the waves
    miller: Int[np.ndarray, "wave 3"]
    waves: Complex[Any, "spinor wave band"]
    spheres: Complex[Any, "spinor atom row band"]

    def of_bands(self, bands: np.ndarray | slice) -> "Bloch":
        return self._replace(waves=self.waves[..., bands], spheres=self.spheres[..., bands])


class Spheres(NamedTuple):
    """What the rows of a `Bloch` stand for."""

    cell: Float[Any, "3 3"]
    fractional: Float[Any, "atom 3"]
    radial: Float[Any, "spinor atom component function r"]  # as in `RadialFunctions`
    frames: Complex[Any, "atom spinor spinor"]  # the chi_as, as columns
    reference_cell: Float[np.ndarray, "3 3"]  # the basis's, which sets the lengths of sums
    r: Float[np.ndarray, "atom r"]
    weights: Float[np.ndarray, "atom r"]  # of r^2 dr
    l: Int[np.ndarray, " function"]
    rows: Int[np.ndarray, "2 row"]  # (function, lm)

    @property
    def reciprocal(self) -> Float[Any, "3 3"]:
        return 2 * np.pi * array_module(self.cell).linalg.inv(self.cell).T

    @property
    def volume(self) -> Any:
        return abs(array_module(self.cell).linalg.det(self.cell))


def with_phases(bloch: Bloch, spheres: Spheres, origin: Float[np.ndarray, "3"]) -> Bloch:
    """From the solver's coefficients, which count r from `origin` and lack each sphere's factor e^{ik.tau}."""
    outside = np.exp(-2j * np.pi * (bloch.miller + bloch.point) @ origin)
    inside = array_module(spheres.fractional).exp(2j * np.pi * (spheres.fractional - origin) @ bloch.point)
    return bloch._replace(waves=bloch.waves * outside[:, None], spheres=bloch.spheres * inside[:, None, None])
