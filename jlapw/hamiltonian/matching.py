"""From the coefficients of the basis functions at one k to the coefficients of the rows in each sphere.

A row is a radial function times Y_lm; see `basis/layout.py`. The matching coefficients follow from Rayleigh's expansion
of a plane wave about the atom at tau, with K = k + G:

    e^{iK.(tau + r)} = 4 pi e^{iK.tau} sum_lm i^l j_l(Kr) Y_lm(K) Y_lm(r)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import degrees, solid_harmonics
from jlapw.numerics.products import (
    from_parts,
    in_parts,
    in_single,
    matmul,
    parts_adjoint_times,
    parts_times,
    real_columns,
    real_times,
    take,
    times_3x3,
)
from jlapw.potential.geometry import Geometry

_FEW_ATOMS = 12  # up to this many, the phases go onto the vectors; see `Matching`
_LARGE_MATCHING = 2e7  # real numbers: more are not held for the sake of one product


class PlaneWaves(NamedTuple):
    """The factors of the expansion of each plane wave at one k about each atom."""

    components: Float[Array, "3 wave"]  # of K = k + G
    mask: Float[Array, " wave"]
    polynomials: Float[Array, "term wave"]
    harmonics: Float[Array, "lm wave"]  # (K / k_top)^l Y_lm, with the sign of i^l
    phases: Inexact[Array, "atom 2 wave"]  # 4 pi e^{iG.tau} / sqrt(Omega), and i times that; 0 on the padding

    @property
    def vectors(self) -> Float[Array, "wave 3"]:
        return self.components.T

    def radial_parts(
        self, series: Float[Array, "atom f term"], l: Int[np.ndarray, " f"]
    ) -> Inexact[Array, "atom f wave"]:
        """For each radial function, which is given by its series, all factors but the harmonic."""
        phases = jnp.where((l % 2 == 1)[:, None], self.phases[:, 1:], self.phases[:, :1])
        return (series @ self.polynomials) * phases

    def rows(
        self, radial: Inexact[Array, "atom f wave"], atom: Any, function: Any, lm: Any
    ) -> Float[Array, "part row wave"]:
        """The products of chosen radial parts and harmonics, in the precision of the former.

        Real and imaginary parts are held apart, since a CPU multiplies those twice as fast as complex numbers.
        """
        parts = in_parts(radial)
        atoms, functions, waves = radial.shape
        places = (np.arange(len(parts))[:, None] * atoms + atom) * functions + function
        return take(parts.reshape(-1, waves), places) * take(self.harmonics.astype(parts.dtype), lm)

    def first(self, count: int) -> "PlaneWaves":
        """The longest waves."""
        return jax.tree.map(lambda x: x[..., :count], self)


def plane_waves_at(geometry: Geometry, k: Int[Array, ""]) -> PlaneWaves:
    """The `PlaneWaves` of point k. Each atom's factor e^{ik.tau} cancels, and is left out.

    Real arithmetic takes Re + Im of the phases: for standing waves that is their definition; under inversion it is a
    unitary mix of the two atoms that inversion swaps, which have the same matrices up to the parity of l.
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
        vectors.T,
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
    """A vector holds the plane waves first, then the local orbitals, each of which is one row of one sphere.

    The matching coefficients are `waves`, for the basis's `used_rows`. With `phases` they are, for all rows,
    i^(l mod 2) times real `waves` times those phases: the phases then go onto the vectors, and the large products take
    half the operations. Without `waves` there is only `to_spheres`, which makes them for one atom after another.
    """

    geometry: Geometry
    plane_waves: PlaneWaves
    waves: Float[Array, "part used wave"] | Float[Array, "atom matched wave"] | Any
    phases: Complex[Array, "atom wave"] | None

    @property
    def _row_phases(self) -> Complex[np.ndarray, "matched 1"]:
        layout = self.geometry.basis.layout
        l = layout.functions[0, layout.rows[0, : layout.matched_rows], None]
        return np.where(l % 2, 1j, 1).astype(np.result_type(self.waves.dtype, np.complex64))

    def _in_each_sphere(self, used: Inexact[Array, "used n"]) -> Inexact[Array, "atom matched n"]:
        basis = self.geometry.basis
        rows = used if basis.used_rows is None else take(used, basis.used_rows.places)
        return rows.reshape(len(basis.kinds), -1, used.shape[1])

    def _atom_by_atom(self, vectors: Inexact[Array, "wave n"]) -> Inexact[Array, "atom matched n"]:
        basis = self.geometry.basis
        series = _series(basis)
        l = basis.layout.functions[0, : series.shape[1]]
        function, lm = basis.layout.rows[:, : basis.layout.matched_rows]

        @jax.checkpoint
        def one_atom(atom: tuple[Array, Array]) -> Inexact[Array, "matched n"]:
            series, phases = atom
            waves = self.plane_waves._replace(phases=phases[None])
            return parts_times(waves.rows(waves.radial_parts(series[None], l), 0, function, lm), vectors)

        return jax.lax.map(one_atom, (series, self.plane_waves.phases))

    def to_spheres(self, vectors: Inexact[Array, "size n"]) -> Inexact[Array, "atom row n"]:
        """a = A c: the coefficients of the rows in every sphere, with the matching coefficients A."""
        count = len(self.plane_waves.mask)
        split = self.geometry.schedule.split
        if self.waves is None:
            matched = self._atom_by_atom(vectors[:count])
        elif self.phases is None:
            matched = self._in_each_sphere(parts_times(self.waves, split(vectors[:count])))
        else:
            matched = real_times(self.waves, self.phases[..., None] * vectors[:count]) * self._row_phases
        return split(jnp.concatenate([matched, local_rows(self.geometry.basis, vectors[count:])], axis=1))

    def from_spheres(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "size n"]:
        """The adjoint of `to_spheres`."""
        basis, columns = self.geometry.basis, rows.shape[-1]
        matched = basis.layout.matched_rows
        if self.phases is None:
            flat = rows[:, :matched].reshape(-1, columns)
            waves = parts_adjoint_times(
                self.waves, flat if basis.used_rows is None else take(flat, basis.used_rows.rows)
            )
        else:
            turned = real_columns(rows[:, :matched] * self._row_phases.conj()).swapaxes(1, 2)
            parts = matmul(jax.lax.optimization_barrier(turned), self.waves)
            terms = jax.lax.complex(parts[:, :columns], parts[:, columns:]) * self.phases[:, None].conj()
            waves = sum(terms[1:], terms[0]).T
        local = local_orbitals(basis, rows[:, matched:])
        return jnp.concatenate([self.geometry.schedule.split(waves), local])

    def matrix(self) -> Inexact[Array, "atom row size"]:
        """`to_spheres` of the identity."""
        basis = self.geometry.basis
        if self.phases is None:
            waves = self._in_each_sphere(from_parts(self.waves))
        else:
            waves = self.waves * self.phases[:, None] * self._row_phases
        local, count = len(basis.local_rows), waves.shape[-1]
        identity = local_rows(basis, jnp.eye(local, count + local, count, dtype=waves.dtype))
        return jnp.concatenate([jnp.pad(waves, ((0, 0), (0, 0), (0, local))), identity], axis=1)


def _series(basis: Basis) -> Float[Array, "atom function term"]:
    return basis.tables.matching[basis.kinds].reshape(len(basis.kinds), 2 * (basis.layout.lmax + 1), -1)


def matching_at(geometry: Geometry, waves: PlaneWaves, single: bool = False, once: bool = False) -> Matching:
    """4 pi / sqrt(Omega) i^l e^{iG.tau} Y_lm(K) times j_l(KR) for the value and K j_l'(KR) for the slope.

    `once` says that it serves one call of `to_spheres`, and nothing else.
    """
    basis, atoms, count = geometry.basis, len(geometry.fractional), geometry.basis.layout.matched_rows
    numbers = (1 + (basis.arithmetic == "complex")) * atoms * count * len(waves.mask)
    if once and geometry.schedule.is_serial and numbers > _LARGE_MATCHING:
        return Matching(geometry, waves, None, None)
    l = basis.layout.functions[0]
    places: Any = np.vstack(
        [np.repeat(np.arange(atoms), count), np.tile(basis.layout.rows[:, :count], atoms)]
    )
    series = _series(basis)
    # Each atom needs its own copy of the vectors, which for many atoms and bands would outgrow the coefficients.
    if basis.arithmetic == "complex" and atoms <= _FEW_ATOMS and not geometry.schedule.spread:
        parts: Any = series @ waves.polynomials, waves.phases[:, 0]
    else:
        parts = waves.radial_parts(series, l[: series.shape[1]]), None
        if basis.used_rows is not None:
            places = take(jnp.asarray(places.T), basis.used_rows.rows).T
    radial, phases = in_single(parts) if single else parts
    rows = geometry.schedule.split(waves.rows(radial, *places), axis=2)
    return Matching(geometry, waves, rows if phases is None else rows.reshape(atoms, count, -1), phases)
