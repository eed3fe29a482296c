"""The density matrix of the bands between orbitals on two atoms, the second of which lies in the cell R:

    n(R)_ij = sum_k w_k sum_n f_nk <phi_i | psi_nk> <psi_nk | phi_j> e^{-ikR}

phi is r^l Y_lm, normalised in its sphere and zero outside. Time reversal makes n real. With V(R) = dE/dn(R), H gains

    sum_ij |phi_i> (A + A^H)_ij <phi_j| / 2,        A = sum_R V(R) e^{ikR},

which is known at every k, and so serves band structures too.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays
from jlapw.density.valence import Valence
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import BandsAtK, NonlocalTerm, Rows, Variables
from jlapw.runtime.modules import Module

PREFIX = "density matrix "
_METRIC = 0.2  # hartree, as for an occupation matrix
Projectors = Float[Array, "spin atom m row"]


class Elements(Module):
    """n, or V. Its basis has no symmetry."""

    values: Float[Array, "spin cell atom m atom m"]

    def symmetrised(self, basis: BasisArrays) -> "Elements":
        return self

    def metric(self, geometry: Geometry) -> "Elements":
        return Elements(jnp.full_like(self.values, _METRIC))


def _projectors(geometry: Geometry, radial: RadialFunctions, l: int) -> Projectors:
    """<phi | row>."""
    function, lm = geometry.basis.layout.rows
    weights = geometry.radial_weights
    power = geometry.basis.tables.mesh.r[geometry.basis.kinds] ** l
    orbital = power / jnp.sqrt(jnp.sum(power**2 * weights, axis=1, keepdims=True))
    overlaps = jnp.einsum("safr,ar->saf", radial.components[:, :, 0], orbital * weights)
    return overlaps[:, :, None, function] * (np.arange(l * l, (l + 1) ** 2)[:, None] == lm)


def _phases(geometry: Geometry, k: Int[Array, ""], cells: Any) -> Inexact[Array, "cell atom atom"]:
    """e^{ikR}, with the factor e^{ik.tau} of each atom, which its rows lack unless the waves are standing."""
    point = 2 * np.pi * geometry.basis.kpoints.points[k]
    of_cells = (jnp.asarray(cells) @ point)[:, None, None]
    of_atoms = geometry.fractional @ point
    if geometry.basis.arithmetic == "standing":
        return jnp.cos(of_cells) * jnp.ones((len(of_atoms),) * 2)
    return jnp.exp(1j * (of_cells + of_atoms - of_atoms[:, None]))


class _Operator(NamedTuple):
    first: Projectors
    second: Projectors
    potential: Float[Array, "spin cell atom m atom m"]
    cells: Float[Array, "cell 3"]

    def times(self, geometry: Geometry, spin: Int[Array, ""], k: Int[Array, ""], rows: Rows) -> Rows:
        first = self.first[spin]
        second = self.second[spin]
        matrix = jnp.einsum("caibj,cab->aibj", self.potential[spin], _phases(geometry, k, self.cells)) / 2
        forward = first.swapaxes(1, 2) @ jnp.einsum("aibj,bjn->ain", matrix, second @ rows)
        backward = second.swapaxes(1, 2) @ jnp.einsum("aibj,ain->bjn", matrix.conj(), first @ rows)
        return (forward + backward).astype(rows.dtype)


class DensityMatrix(NonlocalTerm):
    """The variable n and its operator. The energy is a user's."""

    shells: str = eqx.field(static=True)  # of the two orbitals, as in "dp"
    cells: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    lacks: ClassVar = {
        "velocity": "A term reads density_matrix, whose part in the velocity jlapw lacks. For {what}, leave "
        "that term out."
    }

    @property
    def name(self) -> str:
        return PREFIX + " ".join([self.shells, *(",".join(map(str, cell)) for cell in self.cells)])

    @classmethod
    def named(cls, name: str) -> "DensityMatrix":
        shells, *cells = name.removeprefix(PREFIX).split()
        return cls(shells, tuple(tuple(map(int, cell.split(","))) for cell in cells))

    def shape(self, atoms: int) -> tuple[int, ...]:
        """For one spin."""
        first, second = (2 * "spdf".index(shell) + 1 for shell in self.shells)
        return len(self.cells), atoms, first, atoms, second

    def _both(self, geometry: Geometry, radial: RadialFunctions) -> list[Projectors]:
        return [_projectors(geometry, radial, "spdf".index(shell)) for shell in self.shells]

    def bloch_operator(self, geometry: Geometry, radial: RadialFunctions, potential: Field) -> _Operator:
        first, second = self._both(geometry, radial)
        return _Operator(first, second, potential.terms[self.name].values, jnp.array(self.cells, float))

    def no_band_sums(self, basis: BasisArrays, components: int) -> Variables:
        return {self.name: jnp.zeros(self.shape(len(basis.kinds)))}

    def band_sums(self, geometry: Geometry, radial: RadialFunctions, bands: BandsAtK) -> Variables:
        first, second = (each[bands.spin] for each in self._both(geometry, radial))
        products = jnp.einsum("ain,bjn->aibj", first @ bands.filled, (second @ bands.rows).conj())
        phases = _phases(geometry, bands.k, np.array(self.cells, float)).conj()
        return {self.name: (products * phases[:, :, None, :, None]).real}

    def variables(
        self, geometry: Geometry, radial: RadialFunctions, valence: Valence, like: Field
    ) -> Variables:
        return {self.name: Elements(valence.sums[self.name])}

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        zeros: Any = np.zeros((components, *self.shape(len(basis.kinds))))
        return {self.name: Elements(zeros)}
