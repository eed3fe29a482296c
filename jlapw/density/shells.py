"""The occupation matrices of one l in each sphere, and how they turn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jlapw.basis.basis import BasisArrays
from jlapw.numerics.harmonics import rotation_matrices
from jlapw.numerics.spin import PAULI
from jlapw.potential.geometry import Geometry
from jlapw.runtime.modules import Module

HUBBARD = "hubbard "  # and an element or a label: the name of the matrices of its U in `Field.terms`
UP_DOWN = np.array([[1, 1], [1, -1]])  # the signs of n^0 and n^z in spin up and in spin down
OCCUPATION_METRIC = 0.2  # hartree: about the curvature of the energy


class Occupations(Module):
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

    def symmetrised(self, basis: BasisArrays) -> "Occupations":
        """The mean of D n D^T over the group, for its rotations D of the shell. Without spinors n is real."""
        packed = self.packed
        symmetry = basis.symmetry
        if basis.spinors in ("none", "unpolarised"):
            signs = np.array([1, -1, -1, -1])[:, None, None] if basis.nspinor == 2 else 1
            packed = (packed + signs * packed.swapaxes(2, 3)) / 2
        if not basis.has_symmetry:
            return Occupations(packed)

        orbital = shell_rotations(packed.shape[-1] // 2, symmetry.carriers.reshape(-1, 3, 3))
        orbital = orbital.reshape(-1, 48, *orbital.shape[1:])
        signs = symmetry.carrier_signs[..., None, None]
        return Occupations(symmetry.average(packed, transformed, orbital, symmetry.spin_carriers, signs))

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
        return Occupations(jnp.full_like(self.packed, OCCUPATION_METRIC))


def block(l: int) -> slice:
    """The places of one l among the harmonics."""
    return slice(l * l, (l + 1) ** 2)


def _library(array: Any) -> Any:
    """NumPy in, NumPy out: on the host nothing compiles."""
    return np if isinstance(array, np.ndarray) else jnp


def reported(packed: Float[Any, "atom mu m m"]) -> Any:
    """[atom, spin, m, m] for one spin at a time; for spinors [atom, 2 m, 2 m], with up before down."""
    xp = _library(packed)
    atoms, count, size, _ = packed.shape
    if count < 4:
        return xp.einsum("su,aumn->asmn", UP_DOWN[:count, :count] / 2, packed)
    matrices = ((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(2, 3)) / 2
    return xp.einsum("ust,aumn->asmtn", PAULI / 2, matrices).reshape(atoms, 2 * size, 2 * size)


def from_reported(matrices: Any) -> Float[Any, "atom mu m m"]:
    xp = _library(matrices)
    if matrices.ndim == 4:
        count = matrices.shape[1]
        return xp.einsum("us,asmn->aumn", UP_DOWN[:count, :count] * 2 / count, matrices.real)
    size = matrices.shape[1] // 2
    pauli = xp.einsum("uts,asmtn->aumn", PAULI, matrices.reshape(-1, 2, size, 2, size))
    return pauli.real + pauli.imag


def shell_rotations(l: int, rotations: Float[Any, "op 3 3"]) -> Float[Any, "op m m"]:
    return rotation_matrices(max(l, 1), rotations)[:, block(l), block(l)]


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
