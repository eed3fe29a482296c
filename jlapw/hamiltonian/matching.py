"""From the coefficients of the basis functions at one k to the coefficients of the rows in each sphere."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import degrees, solid_harmonics
from jlapw.numerics.products import adjoint_times
from jlapw.potential.geometry import Geometry


class Matching(NamedTuple):
    """A vector holds the plane waves first, then the local orbitals, each of which is one row of one sphere."""

    basis: Basis
    wavevectors: Float[Array, "wave 3"]
    waves: Inexact[Array, "atom matched wave"]

    def _with_local_rows(self, matched: Array, local: Array) -> Inexact[Array, "atom row n"]:
        atoms, count = len(self.waves), self.basis.layout.rows.shape[1] - self.basis.layout.matched_rows
        rows = jnp.zeros((atoms * count, local.shape[1]), matched.dtype)
        rows = rows.at[self.basis.local_rows].set(local, unique_indices=True)
        return jnp.concatenate([matched, rows.reshape(atoms, count, local.shape[1])], axis=1)

    def to_spheres(self, vectors: Inexact[Array, "size n"]) -> Inexact[Array, "atom row n"]:
        count = len(self.wavevectors)
        return self._with_local_rows(jnp.tensordot(self.waves, vectors[:count], 1), vectors[count:])

    def from_spheres(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "size n"]:
        """The adjoint of `to_spheres`."""
        matched, count = self.basis.layout.matched_rows, rows.shape[-1]
        waves = adjoint_times(
            self.waves.reshape(-1, len(self.wavevectors)), rows[:, :matched].reshape(-1, count)
        )
        return jnp.concatenate([waves, rows[:, matched:].reshape(-1, count)[self.basis.local_rows]])

    def matrix(self) -> Inexact[Array, "atom row size"]:
        """`to_spheres` of the identity."""
        local, count = len(self.basis.local_rows), len(self.wavevectors)
        padded = jnp.pad(self.waves, ((0, 0), (0, 0), (0, local)))
        return self._with_local_rows(padded, jnp.eye(local, count + local, count, dtype=padded.dtype))


def matching_at(geometry: Geometry, k: Int[Array, ""]) -> Matching:
    """4 pi / sqrt(Omega) i^l e^{iG.tau} Y_lm(K) times j_l(KR) for the value and K j_l'(KR) for the slope.

    Each atom's factor e^{ik.tau} cancels, and is left out. Real arithmetic takes Re + Im of this: for
    standing waves that is their definition; under inversion it is a unitary mix of the two atoms that
    inversion swaps, which have the same matrices up to the parity of l.
    """
    basis = geometry.basis
    miller, point = basis.kpoints.miller[k], basis.kpoints.points[k]
    wavevectors = (miller + point) @ geometry.reciprocal
    lmax, scaled = basis.layout.lmax, wavevectors / basis.k_top
    l = degrees(lmax)
    bessel = basis.tables.matching @ chebyshev(scaled, basis.tables.matching.shape[-1])
    harmonics = solid_harmonics(lmax, scaled) * basis.kpoints.mask[k] * 4 * np.pi / jnp.sqrt(geometry.volume)

    angle = 2 * np.pi * geometry.fractional @ (miller + point * (basis.arithmetic == "standing")).T
    powers = np.array([1, 1j, -1, -1j])[np.stack([l, l + 1], axis=1) % 4]
    powers = powers if basis.arithmetic == "complex" else powers.real + powers.imag
    phases = powers @ jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
    waves = (bessel[:, :, l] * harmonics)[basis.kinds] * phases[:, None]
    return Matching(basis, wavevectors, waves.reshape(len(angle), -1, len(miller)))
