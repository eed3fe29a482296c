"""The occupation matrices of one l as a variable, and the operator of any energy of them.

The matrix is the sphere's density matrix for that l, summed over all its radial functions.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.data import chemical_symbols
from jaxtyping import Array, Float

from jlapw.atom.elements import HEAVIEST, configuration
from jlapw.basis.basis import BasisArrays
from jlapw.density.atomic import Before, Moments
from jlapw.density.shells import UP_DOWN, Occupations
from jlapw.density.valence import Valence
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spinors import low_operator, sphere_pauli
from jlapw.numerics.spin import unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import OccupationTerm, SphereMatrices, Variables

PREFIX = "occupation matrices "


def _shell_electrons(symbol: str, l: int) -> int:
    """In the free atom's open or outermost shell of that l."""
    shells = configuration(symbol)
    outermost = max(shell.n for shell in shells)
    outer = [n for shell, n in shells.items() if shell.l == l and shell.n > outermost - max(l, 1)]
    return max(outer, default=0)


class Shell(OccupationTerm):
    """A subclass says which shell it is, and on which atoms."""

    axis: Float[Any, "3"]  # of the magnetisation

    def _is_mine(self, basis: BasisArrays) -> Float[Array, "atom 1 1 1"]:
        """1 on the atoms that it acts on."""
        return jnp.ones((len(basis.kinds), 1, 1, 1))

    def sphere_matrices(
        self, geometry: Geometry, radial: RadialFunctions, potential: Field
    ) -> SphereMatrices:
        return self._operator(geometry.basis, radial, potential.terms[self.name])

    def _operator(
        self, basis: BasisArrays, radial: RadialFunctions, potential: Occupations
    ) -> SphereMatrices:
        """sum_mu V^mu sigma^mu, times the overlap of the radial functions."""
        l = self.l
        layout = basis.layout
        matrices = potential.matrices * self._is_mine(basis)
        if basis.nspinor == 1:
            spins = len(radial.overlap)
            function = np.eye(radial.overlap.shape[-1])[layout.rows[0]]
            m = 1.0 * (layout.rows[1][:, None] == np.arange(l * l, (l + 1) ** 2))
            angular = jnp.einsum("su,aumn->samn", UP_DOWN[:spins, :spins], matrices.real)
            return SphereMatrices((function @ radial.overlap @ function.T) * (m @ angular @ m.T))
        factors = np.array([1, 1, l * (l + 1)])[: radial.components.shape[2], None, None]
        weighted = radial.components * factors * basis.tables.mesh.weights[basis.kinds, None, None]
        overlap = jnp.einsum("sacfr,tacgr->stafg", weighted, radial.components)
        angular = jnp.einsum("aust,aumn->astmn", sphere_pauli(radial, self.axis), matrices)
        padding = [(0, 0)] * 3 + [(l * l, 16 - (l + 1) ** 2)] * 2
        return SphereMatrices(coupled=low_operator(layout, overlap, jnp.pad(angular, padding)))

    def variables(
        self, geometry: Geometry, radial: RadialFunctions, valence: Valence, like: Field
    ) -> Variables:
        def band_energy(potential: Occupations) -> Array:
            pairs = zip(self._operator(geometry.basis, radial, potential), valence.matrices)
            return next(jnp.sum((h * density).real) for h, density in pairs if h is not None)

        return {self.name: jax.grad(band_energy)(jax.lax.stop_gradient(like.terms[self.name]))}

    def _of_free_atoms(self, basis: BasisArrays, moments: Moments) -> Occupations:
        """The shell's electrons, and as much of the moment as it can hold, shared evenly over m."""
        l = self.l
        by_z = [0] + [_shell_electrons(symbol, l) for symbol in chemical_symbols[1 : HEAVIEST + 1]]
        electrons = jnp.asarray(np.array(by_z, float))[basis.tables.z[basis.kinds, None].astype(int)]
        traces = electrons
        if moments is not None:
            spin = moments.reshape(len(moments), -1) * (unit(self.axis) if basis.spinors == "axial" else 1)
            room = jnp.minimum(electrons, 4 * l + 2 - electrons)
            spin *= jnp.minimum(1, room / (jnp.linalg.norm(spin, axis=1, keepdims=True) + 1e-30))
            traces = jnp.hstack([traces, spin])
        elif basis.nspinor == 2:
            traces = jnp.pad(traces, ((0, 0), (0, 3)))
        return Occupations(traces[..., None, None] * np.eye(2 * l + 1) / (2 * l + 1))

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> Variables:
        """Each atom's matrices in the earlier run, under any key, or else the free atom's."""
        basis = geometry.basis
        packed = self._of_free_atoms(basis, moments).packed
        for old in earlier.density.terms.values() if earlier else ():
            if isinstance(old, Occupations) and old.packed.shape == packed.shape:
                has_u = (old.packed != 0).any(axis=(1, 2, 3), keepdims=True)
                packed = jnp.where(has_u & jnp.isfinite(old.packed).all(), old.packed, packed)
        return {self.name: Occupations(packed * self._is_mine(basis)).symmetrised(basis)}

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        size = 2 * self.l + 1
        zeros: Any = np.zeros((len(basis.kinds), 4 if basis.nspinor == 2 else components, size, size))
        return {self.name: Occupations(zeros)}


class ShellOfAllAtoms(Shell):
    """For a user's energy."""

    shell: str = eqx.field(static=True)

    @property
    def l(self) -> int:
        return "spdf".index(self.shell)

    @property
    def name(self) -> str:
        return PREFIX + self.shell
