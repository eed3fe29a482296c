"""DFT+U, rotationally invariant, in the fully localised limit: Liechtenstein et al., Phys. Rev. B 52, R5467 (1995).

The occupation matrix is the sphere's density matrix for one l, over all its radial functions. With its Pauli
components n^mu = Tr_spin(sigma^mu n), N = Tr n^0, m = Tr n^i, and the matrices G_kq of Gaunt's integrals,

    E = sum_kq 4 pi F_k / (2k + 1) [(Tr G n^0)^2 / 2 - sum_mu Tr(G n^mu G n^mu) / 4]
        - U N (N - 1) / 2 + J (N^2 - 2 N + m^2) / 4
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from ase.data import atomic_numbers, chemical_symbols
from jaxtyping import Array, Complex, Float, Int

from jlapw.atom.elements import HEAVIEST, configuration
from jlapw.basis.basis import Basis
from jlapw.density.atomic import Before, Moments
from jlapw.density.valence import Valence
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.hamiltonian.spinors import low_operator, sphere_pauli
from jlapw.numerics.harmonics import degrees, gaunt, rotation_matrices
from jlapw.numerics.spin import PAULI, unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import SphereMatrices, Term
from jlapw.system.hubbard import Hubbard
from jlapw.system.sites import label_codes

# F_2, F_4 and F_6 over J, from the atomic ratios F_4 / F_2 = 0.625 (d), and 0.668 and F_6 / F_2 = 0.494 (f).
_SLATER: Any = (
    [],
    [5.0],
    np.array([1, 0.625]) * 14 / 1.625,
    np.array([1, 0.668, 0.494]) * 6435 / (286 + 195 * 0.668 + 250 * 0.494),
)
_UP_DOWN = np.array([[1, 1], [1, -1]])  # the signs of n^0 and n^z in spin up and in spin down
_METRIC = 0.2  # hartree: about the curvature of the energy


class Occupations(eqx.Module):
    """n^0; with collinear spin also n^z; for spinors all four, with Cartesian spin. Zero on other atoms."""

    packed: Float[Array, "atom mu m m"]  # the real plus the imaginary part of each Hermitian matrix

    @property
    def matrices(self) -> Complex[Array, "atom mu m m"]:
        transposed = self.packed.swapaxes(2, 3)
        return jax.lax.complex(self.packed + transposed, self.packed - transposed) / 2

    def as_reported(self) -> Array:
        return reported(jnp.asarray(self.packed))

    @classmethod
    def from_reported(cls, matrices: Array) -> "Occupations":
        return cls(from_reported(jnp.asarray(matrices)))

    @classmethod
    def on_atoms(cls, matrices: Array, mine: Float[Any, "atom 1 1 1"]) -> "Occupations":
        """From the reported matrices of the atoms where `mine` is 1."""
        return cls(cls.from_reported(matrices).packed[mine.cumsum().astype(int) - 1] * mine)

    def symmetrised(self, basis: Basis) -> "Occupations":
        packed, symmetry, l = self.packed, basis.symmetry, self.packed.shape[-1] // 2
        if basis.spinors in ("none", "unpolarised"):
            signs = np.array([1, -1, -1, -1])[:, None, None] if basis.spinor == 2 else 1
            packed = (packed + signs * packed.swapaxes(2, 3)) / 2
        if basis.operations == 1:
            return Occupations(packed)

        orbital = shell_rotations(l, symmetry.carriers.reshape(-1, 3, 3))
        turns = (
            orbital.reshape(-1, 48, *orbital.shape[1:]),
            symmetry.spin_carriers,
            symmetry.carrier_signs[..., None, None],
        )
        return Occupations(symmetry.average(packed, transformed, *turns))

    def turned(
        self,
        orbital: Float[Array, "3 3"],
        spin: Float[Array, "3 3"],
        sign: Array,
        sources: Int[Array, " atom"],
    ) -> "Occupations":
        """Each atom gets the matrices of its source, with orbitals and spin turned by Cartesian matrices."""
        rotation = shell_rotations(self.packed.shape[-1] // 2, orbital[None])[0]
        return Occupations(transformed(self.packed[sources], rotation, spin, sign))

    def metric(self, geometry: Geometry) -> "Occupations":
        return Occupations(jnp.full_like(self.packed, _METRIC))


def _block(l: int) -> slice:
    return slice(l * l, (l + 1) ** 2)


def _library(array: Any) -> Any:
    """NumPy in, NumPy out: on the host nothing compiles."""
    return np if isinstance(array, np.ndarray) else jnp


def reported(packed: Float[Any, "atom mu m m"]) -> Any:
    """[atom, spin, m, m] for one spin at a time; for spinors [atom, 2 m, 2 m], with up before down."""
    xp, (atoms, count, size, _) = _library(packed), packed.shape
    if count < 4:
        return xp.einsum("su,aumn->asmn", _UP_DOWN[:count, :count] / 2, packed)
    matrices = ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(2, 3)) / 2
    return xp.einsum("ust,aumn->asmtn", PAULI / 2, matrices).reshape(atoms, 2 * size, 2 * size)


def from_reported(matrices: Any) -> Float[Any, "atom mu m m"]:
    xp = _library(matrices)
    if matrices.ndim == 4:
        count = matrices.shape[1]
        return xp.einsum("us,asmn->aumn", _UP_DOWN[:count, :count] * 2 / count, matrices.real)
    size = matrices.shape[1] // 2
    pauli = xp.einsum("uts,asmtn->aumn", PAULI, matrices.reshape(-1, 2, size, 2, size))
    return pauli.real + pauli.imag


def shell_rotations(l: int, rotations: Float[Any, "op 3 3"]) -> Float[Any, "op m m"]:
    return rotation_matrices(max(l, 1), rotations)[:, _block(l), _block(l)]


def transformed(
    packed: Float[Any, "*atom mu m m"], orbital: Float[Any, "m m"], spin: Float[Any, "3 3"], sign: Any
) -> Float[Any, "*atom mu m m"]:
    """Time reversal, where `sign` is -1, transposes a matrix, and `spin` then reverses it too."""
    xp = _library(packed)
    packed = orbital @ xp.where(sign > 0, packed, packed.swapaxes(-1, -2)) @ orbital.T
    if packed.shape[-3] < 4:
        return packed
    moment = xp.einsum("ij,...jmn->...imn", spin, packed[..., 1:, :, :])
    return xp.concatenate([packed[..., :1, :, :], moment], axis=-3)


def _interaction(
    l: int, u: Float[Array, ""], j: Float[Array, ""]
) -> tuple[Float[np.ndarray, "m m kq"], Float[Array, " kq"]]:
    """G_kq and 4 pi F_k / (2k + 1), for even k up to 2l. F_0 is U."""
    k = degrees(2 * l)
    even = np.flatnonzero(k % 2 == 0)
    coupling = gaunt(l, 2 * l)[_block(l), _block(l)][..., even]
    slater = u * (k == 0) + j * np.append(0, _SLATER[l])[k // 2]
    return coupling, slater[even] * 4 * np.pi / (2 * k[even] + 1)


def _shell_electrons(symbol: str, l: int) -> int:
    """In the free atom's open or outermost shell of that l."""
    shells = configuration(symbol)
    outermost = max(shell.n for shell in shells)
    return max(
        (n for shell, n in shells.items() if shell.l == l and shell.n > outermost - max(l, 1)), default=0
    )


class HubbardTerm(Term):
    key: str = eqx.field(static=True)  # an element or a label
    parameters: Hubbard
    axis: Float[Any, "3"]
    all_keys: tuple[str, ...] = eqx.field(static=True, default=())  # of the model

    @property
    def name(self) -> str:
        return f"hubbard {self.key}"

    def _is_mine(self, basis: Basis) -> Float[Array, "atom 1 1 1"]:
        """An element leaves out those of its atoms whose labels have a U of their own."""

        def labelled(labels: list[str]) -> Array:
            return (basis.labels[:, None] == label_codes(labels)).all(axis=2).any(axis=1)

        if self.key in atomic_numbers:
            mine = basis.tables.z[basis.kinds] == atomic_numbers[self.key]
            if labels := [key for key in self.all_keys if key not in atomic_numbers]:
                mine &= ~labelled(labels)
        else:
            mine = labelled([self.key])
        return 1.0 * mine[:, None, None, None]

    def energy(self, geometry: Geometry, density: Field) -> Float[Array, ""]:
        """The module's E, summed over the atoms."""
        l, u, j = self.parameters.l, self.parameters.u, self.parameters.j
        n = density.terms[self.name].matrices
        coupling, slater = _interaction(l, u, j)

        products = jnp.einsum("mnq,aunp->auqmp", coupling, n)  # G n^mu
        direct = jnp.trace(products[:, 0], axis1=2, axis2=3).real ** 2 / 2
        exchange = jnp.sum(products * products.swapaxes(3, 4), axis=(1, 3, 4)).real / 4

        traces = jnp.trace(n, axis1=2, axis2=3).real  # N, then m
        count = traces[:, 0]
        counted_twice = u * count * (count - 1) / 2 - j * (jnp.sum(traces**2, axis=1) - 2 * count) / 4
        return jnp.sum((direct - exchange) @ slater - counted_twice)

    def sphere_matrices(
        self, geometry: Geometry, radial: RadialFunctions, potential: Field
    ) -> SphereMatrices:
        return self._operator(geometry.basis, radial, potential.terms[self.name])

    def _operator(self, basis: Basis, radial: RadialFunctions, potential: Occupations) -> SphereMatrices:
        """sum_mu V^mu sigma^mu, times the overlap of the radial functions."""
        l, layout, matrices = self.parameters.l, basis.layout, potential.matrices * self._is_mine(basis)
        if basis.spinor == 1:
            spins = len(radial.overlap)
            function = np.eye(radial.overlap.shape[-1])[layout.rows[0]]
            m = 1.0 * (layout.rows[1][:, None] == np.arange(l * l, (l + 1) ** 2))
            angular = jnp.einsum("su,aumn->samn", _UP_DOWN[:spins, :spins], matrices.real)
            return SphereMatrices((function @ radial.overlap @ function.T) * (m @ angular @ m.T))
        factors = np.array([1, 1, l * (l + 1)])[: radial.components.shape[2], None, None]
        weighted = radial.components * factors * basis.tables.mesh.weights[basis.kinds, None, None]
        overlap = jnp.einsum("sacfr,tacgr->stafg", weighted, radial.components)
        angular = jnp.einsum("aust,aumn->astmn", sphere_pauli(radial, self.axis), matrices)
        padding = [(0, 0)] * 3 + [(l * l, 16 - (l + 1) ** 2)] * 2
        return SphereMatrices(coupled=low_operator(layout, overlap, jnp.pad(angular, padding)))

    def variables(
        self, geometry: Geometry, radial: RadialFunctions, valence: Valence, like: Field
    ) -> dict[str, Any]:
        def band_energy(potential: Occupations) -> Array:
            pairs = zip(self._operator(geometry.basis, radial, potential), valence.matrices)
            return next(jnp.sum((h * density).real) for h, density in pairs if h is not None)

        return {self.name: jax.grad(band_energy)(jax.lax.stop_gradient(like.terms[self.name]))}

    def _of_free_atoms(self, basis: Basis, moments: Moments) -> Occupations:
        """The shell's electrons, and as much of the moment as it can hold, spread evenly over m."""
        l, atoms = self.parameters.l, len(basis.kinds)
        by_z = np.array(
            [0] + [_shell_electrons(symbol, l) for symbol in chemical_symbols[1 : HEAVIEST + 1]], float
        )
        traces = electrons = jnp.asarray(by_z)[basis.tables.z[basis.kinds, None].astype(int)]
        if moments is not None:
            spin = moments.reshape(atoms, -1) * (unit(self.axis) if basis.spinors == "axial" else 1)
            room = jnp.minimum(electrons, 4 * l + 2 - electrons)
            spin *= jnp.minimum(1, room / (jnp.linalg.norm(spin, axis=1, keepdims=True) + 1e-30))
            traces = jnp.hstack([traces, spin])
        elif basis.spinor == 2:
            traces = jnp.pad(traces, ((0, 0), (0, 3)))
        return Occupations(traces[..., None, None] * np.eye(2 * l + 1) / (2 * l + 1))

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> dict[str, Any]:
        """The matrices given, or else each atom's in the earlier run, under any key, or else the free atom's."""
        basis, mine = geometry.basis, self._is_mine(geometry.basis)
        if self.parameters.occupations is not None:
            return {self.name: Occupations.on_atoms(self.parameters.occupations, mine).symmetrised(basis)}
        packed = self._of_free_atoms(basis, moments).packed
        for old in earlier.density.terms.values() if earlier else ():
            if isinstance(old, Occupations) and old.packed.shape == packed.shape:
                has_u = (old.packed != 0).any(axis=(1, 2, 3), keepdims=True)
                packed = jnp.where(has_u & jnp.isfinite(old.packed).all(), old.packed, packed)
        return {self.name: Occupations(packed * mine).symmetrised(basis)}
