"""Matrix elements between the states of one k, and their coefficients."""

from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jlapw.bloch.eigenstates import Energies, Measure
from jlapw.hamiltonian.operator import Hamiltonian, Operator
from jlapw.hamiltonian.position import basis_position, k_slopes, position_matrices
from jlapw.numerics.products import adjoint_times
from jlapw.numerics.spin import PAULI, in_frame
from jlapw.numerics.types import Vectors
from jlapw.runtime.modules import replaced


class Coefficients(Measure):
    """Of the plane waves, and of the rows in the spheres."""

    def of(
        self, operator: Operator, energies: Energies, vectors: Vectors
    ) -> tuple[Inexact[Array, "wave*spinor band"], Inexact[Array, "spinor*atom row band"]]:
        return vectors[: len(operator.mask)], operator.matching.to_spheres(vectors)


class Characters(Measure):
    """The weights of s, p, d and f in each sphere; and for spinors <sigma>.

    That takes the radial functions of up and down as equal, which leaves an error of second order.
    """

    axis: Float[Any, "3"]  # along which the spinors are up and down

    def of(
        self, operator: Operator, energies: Energies, vectors: Vectors
    ) -> tuple[Float[Array, "band atom 4"], Float[Array, "band 3"] | None]:
        basis = operator.matching.geometry.basis
        rows = operator.matching.to_spheres(vectors)
        channel = basis.layout.functions[0, basis.layout.rows[0]][:, None] == np.arange(4)
        weights = jnp.einsum("arb,rl->bal", (rows.conj() * operator.sphere_s.times(rows)).real, channel * 1.0)
        weights = weights.reshape(len(weights), basis.nspinor, -1, 4).sum(axis=1)
        if basis.nspinor == 1:
            return weights, None
        left, right = (x.reshape(-1, 2, x.shape[1]) for x in (vectors.conj(), operator.apply(vectors)[1]))
        return weights, jnp.einsum("gsb,ist,gtb->bi", left, in_frame(PAULI, self.axis)[1:], right).real


class Velocities(Measure):
    """v = i [H, r], or v_mn = <m| dH/dk - e_n dS/dk |n> + i (e_m - e_n) <m| i d(basis)/dk |n>. It is complex."""

    positions: Float[Array, "3 spin atom row row"] | None = None

    def prepared(self, hamiltonian: Hamiltonian) -> Self:
        positions = hamiltonian.geometry.schedule.each(partial(position_matrices, hamiltonian), jnp.eye(3))
        return replaced(self, positions=positions)

    def of(self, operator: Operator, energies: Energies, vectors: Vectors) -> Complex[Array, "3 band band"]:
        def component(along: tuple[Array, Array]) -> Array:
            direction, positions = along
            d_h, d_s = k_slopes(operator.hamiltonian, operator.spin, operator.k, direction, vectors)
            moved = adjoint_times(vectors, basis_position(operator, positions, direction, vectors))
            return adjoint_times(vectors, d_h - energies * d_s) + 1j * (energies[:, None] - energies) * moved

        return operator.matching.geometry.schedule.each(component, (jnp.eye(3), self.positions))
