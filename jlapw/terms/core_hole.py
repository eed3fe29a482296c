"""A core hole: occupations f_i of one atom's core states that are fixed below those of a full shell.

It has no energy of its own. The energy is stationary in the core states, so with the electrons put into the bands

    dF/d(electrons) = mu - e_i:        Janak, Phys. Rev. B 18, 7165 (1978).
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.atom.elements import configuration
from jlapw.atom.radial_equation import RadialEquation
from jlapw.basis.basis import Basis, BasisArrays
from jlapw.basis.species import TAIL_POINTS
from jlapw.density.core import free_states, in_components
from jlapw.potential.field import Field, add_spherical
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import REBUILD, CoreTerm, Terms, Vacancies
from jlapw.runtime.arguments import is_concrete
from jlapw.system.core_hole import CoreHole, checked_atom, parse_level, spin_shares
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, flag
from jlapw.terms.kinetic_density import TAU

_NAME = "core_hole"


class CoreHoleTerm(CoreTerm):
    spin: bool = eqx.field(static=True)
    inverse_c: float = eqx.field(static=True)
    groups: ClassVar = {_NAME: ("atom", "level", "electrons", "spin")}
    lacks: ClassVar = {
        "force theorem": "With a core hole the force theorem is not available: {cure}.",
        "supercell": "A supercell would not repeat the core hole: {cure}.",
    }

    @classmethod
    def of(cls, model: Model) -> Terms:
        return () if model.core_hole is None else (cls(model.core_hole, model.spin, model.inverse_c),)

    def demands(self) -> dict[str, Any]:
        return {"hole": self.hole}

    def vacancies(self, basis: BasisArrays) -> Vacancies:
        """A hole in a whole shell is shared by its two j, as its electrons are."""
        shell, kappa = parse_level(self.hole.level)
        table = basis.species(basis.kinds[self.hole.atom]).core
        chosen = table.occupation * (table.n == shell.n) * (table.l == shell.l)
        chosen *= (table.kappa == kappa) | (kappa == 0)
        shares = spin_shares(self.hole, self.spin and basis.spinors != "free")
        return Vacancies(self.hole.atom, self.hole.electrons * jnp.outer(shares, chosen / chosen.sum()))

    def starting_change(self, geometry: Geometry, like: Field) -> Field:
        """The free atom's core states lose the electrons, and its frontier shell gains them, as screening will."""
        basis = geometry.basis
        atom, missing = self.vacancies(basis)
        species = basis.species(basis.kinds[atom])
        components = len(like.waves)

        def one_state(a: Array, b: Array, energy: Array, large: Array) -> Float[Array, "2 r"]:
            binding = energy - species.atom_potential
            equation = RadialEquation(species.extended_mesh, a, b, binding, self.inverse_c)
            return jnp.stack([equation.density_and_kinetic(large)[0], equation.tau(large)])[:, :-TAIL_POINTS]

        states = free_states(species, self.inverse_c)
        density, tau = -jnp.einsum("sc,cvr->vsr", missing, jax.vmap(one_state)(*states)) / (4 * np.pi)
        density -= 4 * np.pi * (density.sum(axis=0) @ species.mesh.weights) / len(density) * species.frontier

        def as_field(values: Float[Array, "spin r"]) -> Field:
            on_atoms = values[:, None] * (jnp.arange(len(basis.kinds)) == atom)[:, None]
            zero = like.mapped(lambda x: jnp.zeros((len(values), *x.shape[1:])))
            return in_components(Field(add_spherical(zero.spheres, on_atoms), zero.waves), components)

        return as_field(density).with_terms({TAU: as_field(tau)} if TAU in like.terms else {})

    def status(self, geometry: Geometry, density: Field) -> Any:
        basis = geometry.basis
        atom, missing = self.vacancies(basis)
        room = basis.tables.core.occupation[basis.kinds[atom]] / len(missing)
        shared = jnp.sum(basis.symmetry.site_of == basis.symmetry.site_of[atom]) > 1
        possible = jnp.all((missing >= 0) & (missing <= room + 1e-12))
        return flag(Status.BROKEN_SYMMETRY, shared) | flag(Status.IMPOSSIBLE_HOLE, ~possible)

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        atom = checked_atom(self.hole.atom, crystal)
        shell = parse_level(self.hole.level).shell
        element = basis.choices.elements[basis.choices.kinds(basis.reference)[atom]]
        if shell not in configuration(element.symbol):
            raise ValueError(
                f"Atom {atom} is {element.symbol}, which has no {shell} electrons: choose another level."
            )
        if shell not in element.core:
            raise ValueError(
                f"The basis has {shell} of {element.symbol} as valence, and a hole needs it in the core: {REBUILD}, "
                f"with no {shell} in valence=."
            )
        if basis.spinors == "free" and self.hole.spin != "both":
            raise ValueError(
                'With non-collinear moments the core is not polarised: give the core hole spin="both", or use '
                "one signed moment per atom."
            )
        if is_concrete(basis.symmetry.site_of):
            sites = np.asarray(basis.symmetry.site_of)
            if np.sum(sites == sites[atom]) > 1:
                raise ValueError(f"The core hole on atom {atom} breaks the symmetry of the basis: {REBUILD}.")

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        if (hole := model.core_hole) is None:
            return {}
        members = {name: getattr(hole, name) for name in cls.groups[_NAME]}
        return {_NAME: members | {"electrons": float(hole.electrons)}}

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        if _NAME not in record:
            return {}
        return {_NAME: CoreHole(**{name: record[_NAME][name] for name in cls.groups[_NAME]})}
