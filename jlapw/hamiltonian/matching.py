"""From the coefficients of the basis functions at one k to the coefficients of the rows in each sphere.

A row is a radial function times Y_lm; see `basis/layout.py`. The matching coefficients follow from Rayleigh's expansion
of a plane wave about the atom at tau, with K = k + G:

    e^{iK.(tau + r)} = 4 pi e^{iK.tau} sum_lm i^l j_l(Kr) Y_lm(K) Y_lm(r)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jlapw.basis.basis import BasisArrays
from jlapw.basis.layout import Layout
from jlapw.numerics.bessel import chebyshev
from jlapw.numerics.harmonics import degrees, solid_harmonics
from jlapw.numerics.products import (
    from_parts,
    in_parts,
    in_single,
    matmul,
    padded_columns,
    parts_adjoint_times,
    parts_times,
    real_columns,
    real_times,
    take,
    times_3x3,
    written_out,
)
from jlapw.numerics.schedule import ONE_BY_ONE
from jlapw.potential.geometry import Geometry

Waves = Inexact[Array, "wave n"]
Matched = Inexact[Array, "atom matched n"]
_FEW_ATOMS = 12  # up to this many, the phases go onto the vectors; see `_PhasesApart`


class PlaneWaves(NamedTuple):
    """The factors of the expansion of each plane wave at one k about each atom."""

    components: Float[Array, "3 wave"]  # of K = k + G
    mask: Float[Array, " wave"]
    penalty: Float[Array, " wave"]  # of a smooth cutoff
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

        Real and imaginary parts are kept apart, since a CPU multiplies those twice as fast as complex numbers.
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
    basis = geometry.basis
    schedule = geometry.schedule
    kpoints = basis.kpoints
    miller, mask, penalty = schedule.split((kpoints.miller[k], kpoints.mask[k], kpoints.penalty[k]))
    point = kpoints.points[k]
    vectors = times_3x3(miller + point, geometry.reciprocal)
    scaled = vectors / basis.k_top
    norm = mask * 4 * np.pi / jnp.sqrt(geometry.volume)
    angle = 2 * np.pi * times_3x3(geometry.fractional, (miller + point * (basis.arithmetic == "standing")).T)
    powers = np.array([[1, 1j], [1j, -1]])
    powers = powers if basis.arithmetic == "complex" else powers.real + powers.imag
    signs = 1 - 2 * (degrees(basis.layout.lmax) // 2 % 2)
    polynomials = chebyshev(scaled, basis.tables.matching.shape[-1], schedule.batched)
    harmonics = solid_harmonics(basis.layout.lmax, scaled, schedule.batched) * signs[:, None]
    # A product, since XLA would fuse anything else into the rows and take the sines anew for each.
    phases = powers @ (jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1) * norm)
    return PlaneWaves(vectors.T, mask, penalty, polynomials, harmonics, phases)


def local_rows(basis: BasisArrays, local: Inexact[Array, "local n"]) -> Inexact[Array, "atom row n"]:
    """The coefficients of the local orbitals, sorted into the local rows of each sphere."""
    atoms = len(basis.kinds)
    count = basis.layout.rows.shape[1] - basis.layout.matched_rows
    if len(local) < atoms * count:  # some atoms have fewer
        local = jnp.zeros((atoms * count, local.shape[1]), local.dtype).at[basis.local_rows].add(local)
    return local.reshape(atoms, count, local.shape[1])


def local_orbitals(basis: BasisArrays, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "local n"]:
    """The adjoint of `local_rows`."""
    flat = rows.reshape(-1, rows.shape[-1])
    return flat[basis.local_rows] if len(basis.local_rows) < len(flat) else flat


def _odd_rows(layout: Layout) -> Bool[np.ndarray, "matched 1"]:
    return layout.functions[0, layout.rows[0, : layout.matched_rows], None] % 2 == 1


def _row_phases(layout: Layout, real: Any) -> Complex[np.ndarray, "matched 1"]:
    """i^(l mod 2), in the precision of the type `real`."""
    return np.where(_odd_rows(layout), 1j, 1).astype(np.result_type(real, np.complex64))


class _Whole(NamedTuple):
    """The coefficients of the basis's `used_rows`."""

    geometry: Geometry
    parts: Float[Array, "part used wave"]

    def _in_each_sphere(self, used: Inexact[Array, "used n"]) -> Matched:
        basis = self.geometry.basis
        rows = used if basis.used_rows is None else take(used, basis.used_rows.places)
        return rows.reshape(len(basis.kinds), -1, used.shape[1])

    def times(self, waves: Waves) -> Matched:
        return self._in_each_sphere(parts_times(self.parts, self.geometry.schedule.split(waves)))

    def adjoint_times(self, rows: Matched) -> Waves:
        used = self.geometry.basis.used_rows
        flat = rows.reshape(-1, rows.shape[-1])
        return parts_adjoint_times(self.parts, flat if used is None else take(flat, used.rows))

    def matrix(self) -> Inexact[Array, "atom matched wave"]:
        return self._in_each_sphere(from_parts(self.parts))


class _PhasesApart(NamedTuple):
    """i^(l mod 2) times real forms times phases. The phases go onto the vectors, which halves the large products."""

    basis: BasisArrays
    forms: Float[Array, "atom matched wave"]
    phases: Complex[Array, "atom wave"]

    def times(self, waves: Waves) -> Matched:
        products = real_times(self.forms, self.phases[..., None] * waves)
        return products * _row_phases(self.basis.layout, self.forms.dtype)

    def adjoint_times(self, rows: Matched) -> Waves:
        turned = real_columns(rows * _row_phases(self.basis.layout, self.forms.dtype).conj()).swapaxes(1, 2)
        parts = matmul(written_out(turned), self.forms)
        terms = jax.lax.complex(*jnp.split(parts, 2, axis=1)) * self.phases[:, None].conj()
        return sum(terms[1:], terms[0]).T

    def matrix(self) -> Inexact[Array, "atom matched wave"]:
        return self.forms * self.phases[:, None] * _row_phases(self.basis.layout, self.forms.dtype)


class _AtomByAtom(NamedTuple):
    """Each element's real forms and each atom's phases, whose memory does not grow as atoms times rows times waves.

    This is for real arithmetic, where the phases go onto the forms.
    """

    basis: BasisArrays
    forms: Float[Array, "species matched wave"]
    phases: Float[Array, "atom 2 wave"]  # for even and for odd l

    def _of_atom(self, kind: Array, phases: Float[Array, "2 wave"]) -> Float[Array, "matched wave"]:
        return self.forms[kind] * jnp.where(_odd_rows(self.basis.layout), phases[1], phases[0])

    def times(self, waves: Waves) -> Matched:
        columns = real_columns(waves)
        padded = padded_columns(columns)
        one_atom = jax.checkpoint(lambda atom: matmul(self._of_atom(*atom), padded))
        rows = ONE_BY_ONE.each(one_atom, (self.basis.kinds, self.phases))[..., : columns.shape[1]]
        return jax.lax.complex(*jnp.split(rows, 2, axis=2)) if jnp.iscomplexobj(waves) else rows

    def adjoint_times(self, rows: Matched) -> Waves:
        columns = real_columns(rows).swapaxes(1, 2)
        one_atom = jax.checkpoint(lambda atom: matmul(atom[2], self._of_atom(*atom[:2])))
        zero = jnp.zeros((columns.shape[1], self.forms.shape[2]), columns.dtype)
        total = ONE_BY_ONE.sum(one_atom, (self.basis.kinds, self.phases, columns), zero, 1)
        return (jax.lax.complex(*jnp.split(total, 2)) if jnp.iscomplexobj(rows) else total).T

    def matrix(self) -> Inexact[Array, "atom matched wave"]:
        return jax.vmap(self._of_atom)(self.basis.kinds, self.phases)


class _ComplexAtomByAtom(_AtomByAtom):
    """The same for complex arithmetic. `phases` are the real and imaginary parts, and go onto the vectors."""

    def times(self, waves: Waves) -> Matched:
        columns = real_columns(waves)
        plain = padded_columns(columns)
        turned = padded_columns(real_columns(1j * waves))

        @jax.checkpoint
        def one_atom(atom: tuple[Array, Array]) -> Float[Array, "matched column"]:
            kind, phases = atom
            return matmul(self.forms[kind], phases[0, :, None] * plain + phases[1, :, None] * turned)

        rows = ONE_BY_ONE.each(one_atom, (self.basis.kinds, self.phases))[..., : columns.shape[1]]
        return jax.lax.complex(*jnp.split(rows, 2, axis=2)) * _row_phases(self.basis.layout, self.forms.dtype)

    def adjoint_times(self, rows: Matched) -> Waves:
        columns = real_columns(rows * _row_phases(self.basis.layout, self.forms.dtype).conj()).swapaxes(1, 2)

        @jax.checkpoint
        def one_atom(atom: tuple[Array, Array, Array]) -> list[Float[Array, "column wave"]]:
            kind, phases, columns = atom
            real, imaginary = jnp.split(matmul(columns, self.forms[kind]), 2)
            return [real * phases[0] + imaginary * phases[1], imaginary * phases[0] - real * phases[1]]

        zero = [jnp.zeros((rows.shape[2], self.forms.shape[2]), columns.dtype)] * 2
        total = jnp.concatenate(ONE_BY_ONE.sum(one_atom, (self.basis.kinds, self.phases, columns), zero, 1))
        return jax.lax.complex(*jnp.split(total, 2)).T

    def matrix(self) -> Inexact[Array, "atom matched wave"]:
        phases = from_parts(self.phases.swapaxes(0, 1))
        return _PhasesApart(self.basis, self.forms[self.basis.kinds], phases).matrix()


class Matching(NamedTuple):
    """A vector holds the plane waves first, then the local orbitals, each of which is one row of one sphere."""

    geometry: Geometry
    plane_waves: PlaneWaves
    coefficients: _Whole | _PhasesApart | _AtomByAtom

    def to_spheres(self, vectors: Inexact[Array, "size n"]) -> Inexact[Array, "atom row n"]:
        """a = A c: the coefficients of the rows in every sphere, with the matching coefficients A."""
        waves, local = jnp.split(vectors, [len(self.plane_waves.mask)])
        rows = [self.coefficients.times(waves), local_rows(self.geometry.basis, local)]
        return self.geometry.schedule.split(jnp.concatenate(rows, axis=1))

    def from_spheres(self, rows: Inexact[Array, "atom row n"]) -> Inexact[Array, "size n"]:
        """The adjoint of `to_spheres`."""
        basis = self.geometry.basis
        matched, local = jnp.split(rows, [basis.layout.matched_rows], axis=1)
        waves = self.geometry.schedule.split(self.coefficients.adjoint_times(matched))
        return jnp.concatenate([waves, local_orbitals(basis, local)])

    def matrix(self) -> Inexact[Array, "atom row size"]:
        """`to_spheres` of the identity."""
        basis = self.geometry.basis
        waves = self.coefficients.matrix()
        local = len(basis.local_rows)
        count = waves.shape[-1]
        identity = local_rows(basis, jnp.eye(local, count + local, count, dtype=waves.dtype))
        return jnp.concatenate([jnp.pad(waves, ((0, 0), (0, 0), (0, local))), identity], axis=1)


def is_large(geometry: Geometry) -> bool:
    """Whether a CPU takes the atoms one by one, among other savings that are worth their compile time."""
    return geometry.schedule.is_serial and geometry.basis.dimensions(1).is_large


def matching_at(geometry: Geometry, waves: PlaneWaves, single: bool = False) -> Matching:
    """4 pi / sqrt(Omega) i^l e^{iG.tau} Y_lm(K) times j_l(KR) for the value and K j_l'(KR) for the slope."""
    basis = geometry.basis
    layout = basis.layout
    atoms = len(geometry.fractional)
    is_complex = basis.arithmetic == "complex"
    rounded = in_single if single else lambda x: x
    series = basis.tables.matching.reshape(len(basis.tables.z), 2 * (layout.lmax + 1), -1)

    def places(count: int) -> Any:
        """(sphere, function, lm) of the matched rows of that many spheres."""
        rows = layout.rows[:, : layout.matched_rows]
        return np.vstack([np.repeat(np.arange(count), layout.matched_rows), np.tile(rows, count)])

    def forms(series: Float[Array, "sphere function term"]) -> Float[Array, "sphere matched wave"]:
        rows = waves.rows(rounded(series @ waves.polynomials), *places(len(series)))
        return rows.reshape(len(series), layout.matched_rows, -1)

    coefficients: _Whole | _PhasesApart | _AtomByAtom
    if is_large(geometry) and is_complex:
        phases = in_parts(waves.phases[:, 0]).swapaxes(0, 1)
        coefficients = _ComplexAtomByAtom(basis, forms(series), rounded(phases))
    elif is_large(geometry):
        coefficients = _AtomByAtom(basis, forms(series), rounded(waves.phases))
    elif is_complex and atoms <= _FEW_ATOMS and not geometry.schedule.splits_kpoints:
        # Each atom needs its own copy of the vectors, which for many atoms and bands would outgrow the coefficients.
        coefficients = _PhasesApart(basis, forms(series[basis.kinds]), rounded(waves.phases[:, 0]))
    else:
        radial = waves.radial_parts(series[basis.kinds], layout.functions[0, : series.shape[1]])
        used = places(atoms)
        if basis.used_rows is not None:
            used = take(jnp.asarray(used.T), basis.used_rows.rows).T
        coefficients = _Whole(geometry, geometry.schedule.split(waves.rows(rounded(radial), *used), axis=2))
    return Matching(geometry, waves, coefficients)
