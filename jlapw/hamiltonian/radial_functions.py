"""The radial functions of the valence basis, in the current spherical potential.

u_l and du_l/dE are recombined into one function with unit value and no slope at the surface, and one with
unit slope and no value. The matching coefficients then do not depend on the potential. APW+lo is the
same space with the second function set free as a local orbital. Local orbitals are orthonormal, and the
matched functions are orthogonal to them.

LAPW: Andersen, Phys. Rev. B 12, 3060 (1975). Local orbitals: Singh, Phys. Rev. B 43, 6388 (1991). APW+lo: Sjoestedt,
Nordstroem and Singh, Solid State Commun. 114, 15 (2000).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.radial_equation import RadialEquation
from jlapw.atom.resolvent import resolvent
from jlapw.basis.choices import ABOVE_SEMICORE
from jlapw.basis.species import Species
from jlapw.numerics.harmonics import Y00
from jlapw.numerics.radial_mesh import node_matrix
from jlapw.numerics.spin import Z_AXIS, magnetisation, unit
from jlapw.numerics.types import Scalar
from jlapw.potential.effective import spherical_potential, spherical_stiffness
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import Multipliers, Terms

_BELOW_FERMI = 0.1  # hartree: a channel with no occupied shell is linearised this far below the Fermi level
_SMALL_MOMENT = 0.01  # Bohr magnetons: the direction of a smaller one is too sensitive to differentiate

Radial = Float[Array, " r"]


class RadialFunctions(NamedTuple):
    components: Float[Array, "*spin_atom component function r"]  # g; with relativity, g' and g / r over 2Mc
    kinetic: Float[Array, "*spin_atom function function"]
    overlap: Float[Array, "*spin_atom function function"]
    energies: Float[Array, "*spin_atom channel"]
    directions: Float[Array, "atom 3"] | None = None  # of "up" in each sphere, if the magnetisation is free


def _linearisation_energies(
    species: Species, equation: RadialEquation, potential: Radial, surface_density: Scalar
) -> Float[Array, " channel"]:
    """E_l of each channel, in hartree. They are smooth functions of the potential, so no search can fail.

    An occupied shell sits at its free-atom level, shifted to first order in V - V_atom. Other channels sit just below
    the Thomas-Fermi estimate of the Fermi level at the surface, V(R) + (3 pi^2 n(R))^(2/3) / 2. A maximum that is
    smooth over 1/20 hartree keeps a channel above its semicore level.
    """
    channels = species.channels
    shift = channels.probe @ (potential - species.atom_potential[: len(potential)])
    kinetic = (3 * np.pi**2 * jnp.hypot(surface_density, 1e-6)) ** (2 / 3) / 2
    if (stiffness := equation.stiffness) is not None:
        shift = shift + channels.tau_probe @ stiffness
        kinetic = kinetic * (1 + stiffness[-1])
    unoccupied = potential[-1] + kinetic - _BELOW_FERMI
    is_occupied = channels.probe[:, -1] > 0
    energies = channels.level[int(equation.inverse_c > 0)] + jnp.where(is_occupied, shift, unoccupied)
    floor = energies[channels.above] + ABOVE_SEMICORE
    return jnp.where(channels.above >= 0, jnp.logaddexp(20 * energies, 20 * floor) / 20, energies)


def _energy_derivatives(equation: RadialEquation, shifted_potential: Radial) -> Float[Array, "3 r"]:
    """An orthonormal basis of u, du/dE and d2u/dE2, from (H - E) u = 0 and (H - E) u^(n) = n u^(n-1)."""
    solve = resolvent(equation, shifted_potential)
    weights = equation.mesh.weights
    r = equation.mesh.r

    def extend(carry: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        found, source = carry
        new = solve(source)
        new -= (found @ (weights * new)) @ found
        new *= jax.lax.rsqrt(new**2 @ weights)
        # u changes sign at each pole of the resolvent: keep it positive before its first node.
        inner = jnp.sum(new * (r < 1e4 * r[0]))
        new *= jnp.where((order == 0) & (inner < 0), -1, 1)
        return (found + jnp.outer(jnp.arange(3) == order, new), equation.overlap_times(new)), None

    unit_slope = jnp.asarray(node_matrix(len(r))[-1])
    return jax.lax.scan(extend, (jnp.zeros((3, len(r))), unit_slope), jnp.arange(3))[0][0]


def _slots(species: Species, solutions: Float[Array, "channel 3 r"]) -> Float[Array, "l slot r"]:
    """The radial functions of each l, in the order of `basis/layout.py`.

    With u, its energy derivative v, and their Wronskian W = u v' - v u' at the surface R, the function with unit value
    is (v'(R) u - u'(R) v) / W, and that with unit slope is (u(R) v - v(R) u) / W.
    """
    channels = species.channels
    mesh = species.mesh
    angular = len(channels.kinked)
    value = solutions[..., -1:]
    slope = (solutions @ mesh.derivative[-1])[..., None]
    u, u_value, u_slope = (x[:angular, 0] for x in (solutions, value, slope))
    dot, dot_value, dot_slope = (x[:angular, 1] for x in (solutions, value, slope))
    wronskian = u_value * dot_slope - dot_value * u_slope
    unit_value = (dot_slope * u - u_slope * dot) / wronskian
    unit_slope = (u_value * dot - dot_value * u) / wronskian

    # A local orbital is a solution, less the mix of those two that has its value and slope.
    confined = solutions - value * unit_value[channels.l, None] - slope * unit_slope[channels.l, None]
    candidates = jnp.concatenate([confined.reshape(-1, len(mesh.r)), unit_slope])
    local = candidates[channels.sources] * (channels.sources >= 0)[..., None]
    plain = channels.value_only[:, None]
    for_value = jnp.where(plain, u / jnp.where(plain, u_value, 1), unit_value)
    for_slope = (1 - channels.kinked[:, None] - plain) * unit_slope
    slots = jnp.concatenate([for_value[:, None], for_slope[:, None], local], axis=1)

    def orthogonalise(slots: Array, index: Array) -> tuple[Array, None]:
        """One step of modified Gram-Schmidt. Unused slots stay zero."""
        chosen = slots[:, index]
        norm = chosen**2 @ mesh.weights
        unit = (chosen * jax.lax.rsqrt(jnp.where(norm > 0, norm, 1))[:, None])[:, None]
        others = slots - ((slots * unit) @ mesh.weights)[..., None] * unit
        return jnp.where((jnp.arange(slots.shape[1]) == index)[:, None], unit, others), None

    return jax.lax.scan(orthogonalise, slots, jnp.arange(2, slots.shape[1]))[0]


def _one_sphere(
    geometry: Geometry, inverse_c: float, kind: Array, potential: Radial, n: Scalar, w: Radial | None
) -> RadialFunctions:
    """The functions of one sphere and spin, with their overlap and kinetic energy as in `atom/radial_equation.py`.

    `n` is the density on the surface, and `w` a meta-GGA's W.
    """
    species = geometry.basis.species(kind)
    mesh = species.mesh
    equation = RadialEquation(mesh, 0, 0, -species.atom_potential[: len(potential)], inverse_c, w)
    energies = _linearisation_energies(species, equation, potential, n)

    def one_channel(channel: tuple[Array, Array | None, Array | None, Array]) -> Array:
        l, a, charge, energy = channel
        felt = potential if charge is None else potential - charge / mesh.r
        angular: Any = {"b": l * (l + 1.0)} if a is None else {"a": a, "b": l * (l + 1.0) * (a == 0)}
        return _energy_derivatives(equation._replace(**angular), felt - energy)

    channels = species.channels
    solutions = geometry.schedule.each(one_channel, (channels.l, channels.a, channels.extra_charge, energies))
    l, slot = geometry.basis.layout.functions
    large = _slots(species, solutions)[l, slot]
    gradient = jnp.stack(equation._replace(b=(l * (l + 1.0))[:, None]).gradient(large))
    small = equation.small_factor
    components = jnp.stack([large, small * gradient[0], small * large / mesh.r]) if inverse_c else large[None]

    def products(parts: Array, weights: Array) -> Array:
        return jnp.einsum("cfr,cgr->fg", parts * weights, parts) * (l[:, None] == l)

    overlap = products(jnp.concatenate([large[None], small * gradient]), mesh.weights)
    return RadialFunctions(components, products(gradient, equation.kinetic_weights), overlap, energies)


def local_directions(geometry: Geometry, density: Field) -> Float[Array, "atom 3"]:
    """Of each sphere's moment. They only choose the basis, so as a rule they have no derivative.

    A constraint can turn a moment against a torque. The basis turns with it, and that is part of the exact slope.
    """
    moving = magnetisation(geometry.charges(density)[0]).T
    moments = jax.lax.stop_gradient(moving)
    if any(isinstance(variable, Multipliers) for variable in density.terms.values()):
        moments = jnp.where(jnp.sum(moments**2, axis=1, keepdims=True) > _SMALL_MOMENT**2, moving, moments)
    return unit(jnp.where(jnp.sum(moments**2, axis=1, keepdims=True) > 1e-12, moments, Z_AXIS))


def spin_potentials(
    geometry: Geometry, potential: Field, directions: Array | None
) -> Float[Array, "spin atom r"]:
    """The spherical potential of up and of down, along each sphere's direction if it has one."""
    spherical = spherical_potential(geometry, potential)
    if directions is None:
        return spherical
    field = jnp.stack([spherical[2], spherical[3], spherical[0] - spherical[1]]) / 2
    along = jnp.sum(field * directions.T[..., None], axis=0)
    return spherical[:2].mean(axis=0) + jnp.stack([along, -along])


def radial_functions(
    geometry: Geometry, inverse_c: float, potential: Field, density: Field, terms: Terms = ()
) -> RadialFunctions:
    """Those of every spin and atom. Equivalent atoms have the same spherical potential, so one of them is solved."""
    basis = geometry.basis
    sites = basis.symmetry.sites
    directions = local_directions(geometry, density) if basis.spinors == "free" else None
    both = spin_potentials(geometry, potential, directions), spherical_stiffness(geometry, potential, terms)
    spherical, stiffness = jax.tree.map(lambda x: x[:, sites], both)
    surface = Y00 * density.spheres[:2, sites, 0, -1].sum(axis=0)
    surface, kinds = (jnp.broadcast_to(x, spherical.shape[:2]) for x in (surface, basis.kinds[sites]))
    work = 32 * basis.tables.channels.l.shape[1] * spherical.shape[-1] ** 2
    solve = partial(_one_sphere, geometry, inverse_c)
    functions = geometry.schedule.map_spheres(solve, kinds, spherical, surface, stiffness, item_bytes=work)
    return jax.tree.map(lambda x: x[:, basis.symmetry.site_of], functions)._replace(directions=directions)
