"""What a run takes over from an earlier state. Each part follows the change between the two, or starts afresh.

Whether it can is decided from values, inside the program, so that it holds under jit too.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.basis.plane_waves import KPoints
from jlapw.basis.symmetry import atom_sources, cartesian, space_group
from jlapw.cycle.checks import FATAL
from jlapw.cycle.mixing import occupations_in
from jlapw.cycle.state import State, carry_of, state_arrays
from jlapw.density.atomic import Before, Moments, carried_moments
from jlapw.density.occupations import Bands
from jlapw.density.shells import Occupations
from jlapw.numerics.products import inverse_and_determinant
from jlapw.numerics.spin import unit
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import CodeTerm, Constraint, CoreTerm, OrbitalTerm, ShellTerm
from jlapw.runtime.arguments import is_concrete
from jlapw.runtime.modules import replaced
from jlapw.system.crystal import Crystal, CrystalArrays
from jlapw.system.model import Model, spin_axis
from jlapw.terms.catalogue import term_of, terms_of

_FARTHEST_MOVE = 1.0  # bohr
_LARGEST_STRAIN = 0.2
_COS_SMALL_TURN = np.cos(0.2)  # what has turned by less is still a good start as it is
_COLLAPSED = 0.05  # of the largest starting moment
_MOST_ROTATIONS = 48


class Operations(NamedTuple):
    """One of the crystal's operations for each rotation, the identity first, padded by repetition."""

    # Cartesian and proper: inversion changes no spin and no occupation matrix.
    rotations: Float[Any, "op 3 3"]
    sources: Int[Any, "op atom"]  # the atom that each atom comes from


class Earlier(NamedTuple):
    """An earlier state, as compiled code takes it."""

    crystal: CrystalArrays
    basis: BasisArrays
    density: Field
    bands: Bands
    cold: Bool[Array, ""]
    status: Int[Array, ""]
    same_moments: bool  # new starting moments ask for another magnetic state
    # With spin, the numbers of its model, if the new model and mesh have the same form.
    parameters: list[Array] | None
    axis: Float[Any, "3"] | None  # of its magnetisation, where occupation matrices depend on that
    operations: Operations | None  # those that may take it to the new axis
    had_orbital_operator: bool  # and the new run has one too, in the same magnetic order
    holes: tuple[CoreTerm, ...] = ()  # its terms that emptied core states


def _parameters(model: Model) -> tuple[list[Array], Any]:
    """The axis is left out: it gives no moment to a state that has none."""
    without_axis = replaced(model, axis=None)
    leaves, structure = jax.tree.flatten(eqx.filter(without_axis, eqx.is_array))
    return leaves, (structure, [leaf.shape for leaf in leaves])


def _operations(crystal: Crystal) -> Operations:
    """Only the identity is known under jit."""
    if not is_concrete(crystal):
        return Operations(np.eye(3)[None], np.arange(len(crystal.symbols))[None])
    group = space_group(crystal)
    cell = np.asarray(crystal.cell)
    first = np.unique(group.rotations, axis=0, return_index=True)[1]
    first = first[np.argsort(-np.trace(group.rotations[first], axis1=1, axis2=2), kind="stable")]
    group = group.subgroup(np.resize(first, _MOST_ROTATIONS))
    rotations = cartesian(group.rotations, cell) * np.linalg.det(group.rotations)[:, None, None]
    fractional = np.asarray(crystal.positions) @ np.linalg.inv(cell)
    return Operations(rotations, atom_sources(group, cell, fractional))


def _may_have_matrices(model: Model) -> bool:
    return bool(terms_of(model, ShellTerm) or terms_of(model, CodeTerm))


def earlier_from(initial: State, crystal: Crystal, model: Model, basis: Basis) -> Earlier:
    """On the host: what compiled code may take over from `initial`, as far as names and shapes decide it."""
    if initial.crystal.symbols != crystal.symbols:
        raise ValueError(
            f"`initial` is a state of {initial.crystal.formula}: it needs the same atoms in the same order."
        )
    carry = carry_of(initial)
    old = state_arrays(initial)
    same_moments = initial.crystal.moments == crystal.moments
    parameters = None
    if model.spin:
        numbers, form = _parameters(initial.model)
        _, new_form = _parameters(model)
        # On another mesh, or with another cutoff, a moment that has collapsed may return.
        same_shape = initial.basis.kpoints.mask.shape == basis.kpoints.mask.shape
        same_mesh = initial.basis.choices.kpts == basis.choices.kpts
        parameters = numbers if form == new_form and same_shape and same_mesh else None
    has_matrices = _may_have_matrices(model) and occupations_in(carry.next_density)
    turns = same_moments and has_matrices and old.basis.spinors == basis.spinors == "axial"
    return Earlier(
        old.crystal,
        old.basis,
        carry.next_density,
        carry.solution.bands,
        carry.cold,
        carry.status,
        same_moments,
        parameters,
        spin_axis(initial.model) if turns else None,
        _operations(crystal) if turns else None,
        same_moments and carry.outer is not None and term_of(model, OrbitalTerm) is not None,
        terms_of(initial.model, CoreTerm),
    )


def _polar(deformation: Float[Array, "3 3"]) -> tuple[Float[Array, "3 3"], Float[Array, ""]]:
    """The rotation, by Newton's iteration X <- (X + X^-T) / 2, and the largest strain. The argument acts on rows."""
    rotation = jax.lax.fori_loop(0, 5, lambda _, x: (x + inverse_and_determinant(x)[0].T) / 2, deformation)
    return rotation.T, abs(deformation @ deformation.T - np.eye(3)).max() / 2


def _shortest_turn(a: Float[Array, "3"], b: Float[Array, "3"]) -> Float[Array, "3 3"]:
    """Rodrigues's rotation of one unit vector onto another, which is not opposite."""
    generator = jnp.outer(b, a) - jnp.outer(a, b)
    return jnp.eye(3) + generator + generator @ generator / (1 + a @ b)


def _followed_occupations(
    density: Field, earlier: Earlier, model: Model, basis: BasisArrays, rotation: Float[Array, "3 3"]
) -> tuple[dict[str, Occupations], Bool[Array, ""], Bool[Array, ""]]:
    """The matrices in the turned cell; whether they are usable; and whether the magnetisation stayed in place.

    For another axis they go through the operation of the crystal, with or without time reversal, that brings the old
    axis nearest to it. If that is not near, the orbitals that the old axis favoured say nothing of the new ones.
    """
    matrices = occupations_in(density)
    usable = jnp.array(True)
    stayed = jnp.array(True)
    if not (matrices and _may_have_matrices(model) and earlier.basis.spinors == basis.spinors):
        return {}, usable, stayed
    orbital = rotation * jnp.sign(inverse_and_determinant(rotation)[1])
    spin = orbital
    sign = jnp.array(1.0)
    sources = jnp.arange(len(basis.kinds))
    if basis.spinors == "free":
        # The starting moments are the same, so the spins have not turned with the cell.
        spin = jnp.eye(3)
        usable = jnp.trace(orbital) > 1 + 2 * _COS_SMALL_TURN
    if earlier.operations is not None:
        old = orbital @ unit(earlier.axis)
        new = unit(spin_axis(model))
        rotations, all_sources = map(jnp.asarray, earlier.operations)
        cosines = rotations @ old @ new
        stayed = cosines[0] > _COS_SMALL_TURN
        best = jnp.where(abs(cosines[0]) > _COS_SMALL_TURN, 0, abs(cosines).argmax())
        sign = jnp.where(cosines[best] < 0, -1.0, 1.0)
        usable = abs(cosines[best]) > _COS_SMALL_TURN
        orbital = rotations[best] @ orbital
        sources = all_sources[best]
        spin = _shortest_turn(sign * rotations[best] @ old, new) @ (sign * orbital)
    return {name: x.turned(orbital, spin, sign, sources) for name, x in matrices.items()}, usable, stayed


def _without_spin(density: Field) -> Field:
    """Variables that are no fields start anew."""
    terms = {name: _without_spin(x) for name, x in density.terms.items() if isinstance(x, Field)}
    return density.total().repeated(1).with_terms(terms)


def _is_other_problem(
    earlier: Earlier, crystal: CrystalArrays, model: Model, strain: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether a moment that has collapsed might return."""
    if earlier.parameters is None:
        return jnp.array(True)
    other = (strain > 0.003) | (abs(crystal.charge - earlier.crystal.charge) > 0.01)
    basis = earlier.basis
    other |= abs(basis.nuclear_charges(crystal) - basis.nuclear_charges(earlier.crystal)).max() > 0.01
    for old, new in zip(earlier.parameters, _parameters(model)[0]):
        other |= ~jnp.allclose(old, new, rtol=0.05, atol=1e-4)
    return other


def followed(earlier: Earlier, model: Model, geometry: Geometry, moments: Moments) -> tuple[Before, Moments]:
    """What the density and the terms start from, and the moments of the first density."""
    old = Geometry(earlier.crystal, earlier.basis, geometry.schedule)
    rotation, strain = _polar(old.reciprocal.T @ geometry.crystal.cell / (2 * np.pi))
    moves = geometry.fractional + geometry.basis.origin - old.fractional - old.basis.origin

    def are_short(moves: Float[Array, "atom 3"]) -> Bool[Array, ""]:
        cartesian_moves = (moves - jnp.round(moves)) @ geometry.crystal.cell
        return jnp.linalg.norm(cartesian_moves, axis=1).max() < _FARTHEST_MOVE

    # Another setting of the lattice, or atoms that have changed places, fail these tests too.
    similar = (strain < _LARGEST_STRAIN) & are_short(moves - moves[0])
    in_place = are_short(moves) & (jnp.trace(rotation) > 1 + 2 * _COS_SMALL_TURN)

    density = earlier.density
    for term in earlier.holes:  # the new run adds its own
        density -= term.starting_change(old, density)
    density = density if earlier.same_moments else _without_spin(density)
    carried = carried_moments(density, old, moments)
    if moments is not None and earlier.same_moments:
        collapsed = abs(carried).max() < _COLLAPSED * abs(moments).max()
        similar &= ~(collapsed & _is_other_problem(earlier, geometry.crystal, model, strain))
        for constraint in terms_of(model, Constraint):
            similar &= constraint.can_follow(carried)
        carried = jnp.where(similar, carried, moments)

    matrices, usable, stayed = _followed_occupations(density, earlier, model, geometry.basis, rotation)
    terms = {name: x for name, x in density.terms.items() if not isinstance(x, Occupations)}
    terms |= jax.tree.map(lambda x: jnp.where(similar & usable, x, 0), matrices)
    return Before(density.with_terms(terms), old, moves, similar & in_place & stayed), carried


def carried_bands(
    earlier: Earlier, before: Before, basis: BasisArrays, moments: Moments, fresh: Bands
) -> tuple[Bands, Bool[Array, ""]]:
    """The old vectors in the new plane waves, if they are of the same k-points; and whether the start is cold."""
    old = earlier.basis
    same_shapes = earlier.bands.occupation.shape == fresh.occupation.shape
    same_kind = old.arithmetic == basis.arithmetic and old.spinors == basis.spinors
    if not (same_shapes and same_kind and old.local_rows.shape == basis.local_rows.shape):
        return fresh, jnp.array(True)
    box = tuple(np.maximum(old.waves.box, basis.waves.box))
    count = old.kpoints.mask.shape[1]

    def sources(old: KPoints, new: KPoints) -> Int[Array, " wave"]:
        """The old place of each new wave, or -1."""
        numbers = (jnp.arange(1, count + 1) * old.mask).astype(jnp.int32)
        places = jnp.zeros(box, jnp.int32).at[*old.miller.T].add(numbers)
        return jnp.where(new.mask > 0, places[*new.miller.T], 0) - 1

    found = jax.vmap(sources)(old.kpoints, basis.kpoints)[None, :, :, None]
    vectors = earlier.bands.vectors.reshape(*fresh.vectors.shape[:2], -1, basis.nspinor * basis.vectors)
    waves = jnp.take_along_axis(vectors[:, :, :count], found, axis=2) * (found >= 0)
    vectors = jnp.concatenate([waves, vectors[:, :, count:]], axis=2).reshape(fresh.vectors.shape)
    # The trace of noise keeps the vectors independent if waves were dropped.
    kept = earlier.bands._replace(vectors=vectors + 1e-7 * fresh.vectors)
    usable = jnp.all(old.kpoints.points == basis.kpoints.points) & before.usable
    usable &= jnp.all(old.local_rows == basis.local_rows) & (earlier.status & FATAL == 0)
    usable &= abs(old.origin - basis.origin).max() < 0.02
    if basis.nspinor == 2 and moments is not None and not earlier.same_moments:
        # The bands need not span both spins of a shell, and the eigensolver may never find the other one.
        found = carried_moments(earlier.density, before.geometry, moments)
        usable &= jnp.vdot(found, moments) >= 0.8 * jnp.linalg.norm(found) * jnp.linalg.norm(moments)
    return jax.tree.map(partial(jnp.where, usable), kept, fresh), earlier.cold | ~usable
