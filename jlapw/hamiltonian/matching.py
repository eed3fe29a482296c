"""From the coefficients of the basis functions at one k to the coefficients of the rows in each sphere."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import degrees, solid_harmonics
from jlapw.numerics.products import adjoint_times, times, times_3x3
from jlapw.potential.geometry import Geometry


class PlaneWaves(NamedTuple):
    """The factors of the expansion of each plane wave at one k about each atom."""

    vectors: Float[Array, "wave 3"]  # K = k + G
    mask: Float[Array, " wave"]
    polynomials: Float[Array, "term wave"]
    harmonics: Float[Array, "lm wave"]  # (K / k_top)^l Y_lm, with the sign of i^l
    phases: Inexact[Array, "atom 2 wave"]  # 4 pi e^{iG.tau} / sqrt(Omega), and i times that; 0 on the padding

    def phases_of(self, l: Int[np.ndarray, " row"]) -> Inexact[Array, "atom row wave"]:
        return jnp.where((l % 2 == 1)[:, None], self.phases[:, 1:], self.phases[:, :1])

    def rows(
        self, series: Float[Array, "atom f term"], l: Int[np.ndarray, " f"]
    ) -> Inexact[Array, "atom row wave"]:
        """2 l + 1 rows for each radial function, which is given by its series."""
        function = np.repeat(np.arange(len(l)), 2 * l + 1)
        lm = np.concatenate([np.arange(n * n, (n + 1) ** 2) for n in l])
        return (series[:, function] @ self.polynomials) * self.harmonics[lm] * self.phases_of(l[function])


def plane_waves_at(geometry: Geometry, k: Int[Array, ""]) -> PlaneWaves:
    """Each atom's factor e^{ik.tau} cancels, and is left out.

    Real arithmetic takes Re + Im of the phases: for standing waves that is their definition; under inversion it
    is a unitary mix of the two atoms that inversion swaps, which have the same matrices up to the parity of l.
    """
    basis, schedule = geometry.basis, geometry.schedule
    miller, mask = schedule.split((basis.kpoints.miller[k], basis.kpoints.mask[k]))
    point = basis.kpoints.points[k]
    vectors = times_3x3(miller + point, geometry.reciprocal)
    scaled, norm = vectors / basis.k_top, mask * 4 * np.pi / jnp.sqrt(geometry.volume)
    angle = 2 * np.pi * times_3x3(geometry.fractional, (miller + point * (basis.arithmetic == "standing")).T)
    powers = np.array([[1, 1j], [1j, -1]])
    powers = powers if basis.arithmetic == "complex" else powers.real + powers.imag
    signs = 1 - 2 * (degrees(basis.layout.lmax) // 2 % 2)
    return PlaneWaves(
        vectors,
        mask,
        chebyshev(scaled, basis.tables.matching.shape[-1], schedule.wide),
        solid_harmonics(basis.layout.lmax, scaled, schedule.wide) * signs[:, None],
        # A product, since XLA would fuse anything else into the rows and take the sines anew for each.
        powers @ (jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1) * norm),
    )


def local_rows(basis: Basis, local: Inexact[Array, "local n"]) -> Inexact[Array, "atom row n"]:
    """The coefficients of the local orbitals, sorted into the local rows of each sphere."""
    atoms, count = len(basis.kinds), basis.layout.rows.shape[1] - basis.layout.matched_rows
    if len(local) < atoms * count:  # some atoms have fewer
        local = jnp.zeros((atoms * count, local.shape[1]), local.dtype).at[basis.local_rows].add(local)
    return local.reshape(atoms, count, local.shape[1])


def local_orbitals(basis: Basis, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "local n"]:
    """The adjoint of `local_rows`."""
    flat = rows.reshape(-1, rows.shape[-1])
    return flat[basis.local_rows] if len(basis.local_rows) < len(flat) else flat


class Matching(NamedTuple):
    """A vector holds the plane waves first, then the local orbitals, each of which is one row of one sphere."""

    geometry: Geometry
    plane_waves: PlaneWaves
    waves: Inexact[Array, "atom matched wave"]

    def to_spheres(self, vectors: Inexact[Array, "size n"]) -> Inexact[Array, "atom row n"]:
        atoms, _, count = self.waves.shape
        matched = times(self.waves.reshape(-1, count), self.geometry.schedule.split(vectors[:count]))
        rows = [
            matched.reshape(atoms, -1, vectors.shape[1]),
            local_rows(self.geometry.basis, vectors[count:]),
        ]
        return self.geometry.schedule.split(jnp.concatenate(rows, axis=1))

    def from_spheres(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "size n"]:
        """The adjoint of `to_spheres`."""
        _, matched, count = self.waves.shape
        waves = adjoint_times(self.waves.reshape(-1, count), rows[:, :matched].reshape(-1, rows.shape[-1]))
        local = local_orbitals(self.geometry.basis, rows[:, matched:])
        return jnp.concatenate([self.geometry.schedule.split(waves), local])

    def matrix(self) -> Inexact[Array, "atom row size"]:
        """`to_spheres` of the identity."""
        basis = self.geometry.basis
        local, count = len(basis.local_rows), self.waves.shape[-1]
        identity = local_rows(basis, jnp.eye(local, count + local, count, dtype=self.waves.dtype))
        return jnp.concatenate([jnp.pad(self.waves, ((0, 0), (0, 0), (0, local))), identity], axis=1)


def matching_at(geometry: Geometry, k: Int[Array, ""]) -> Matching:
    """4 pi / sqrt(Omega) i^l e^{iG.tau} Y_lm(K) times j_l(KR) for the value and K j_l'(KR) for the slope."""
    basis, waves = geometry.basis, plane_waves_at(geometry, k)
    l = degrees(basis.layout.lmax)
    species = (basis.tables.matching[:, :, l] @ waves.polynomials) * waves.harmonics
    rows = species[0]
    for kind in range(1, len(species)):  # a gather would not vectorise
        rows = jnp.where((basis.kinds == kind)[:, None, None, None], species[kind], rows)
    rows = (rows * waves.phases_of(l)[:, None]).reshape(len(basis.kinds), 2 * len(l), -1)
    return Matching(geometry, waves, geometry.schedule.split(rows, axis=2))
