"""Exact exchange, in place of a fraction of the semilocal one. The sums are in `exchange/`.

A nonlocal operator has no radial equation. So the radial functions and the core keep the whole semilocal potential, and
the core's exchange, with itself and with the bands, is exact for those orbitals.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.density.core import CoreStates
from jlapw.density.occupations import PerBand
from jlapw.exchange.pairs import exchange_times, expectation_values
from jlapw.exchange.rows import tables_of
from jlapw.exchange.sources import Sources, gather_sources
from jlapw.hamiltonian.radial_functions import RadialFunctions
from jlapw.potential.exchange_correlation import xc_energy
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import REBUILD, OrbitalTerm, RadialOnly, Terms, Variables
from jlapw.system.crystal import Crystal
from jlapw.system.model import NEEDS_SEMILOCAL, Model
from jlapw.xc.hybrid import Hybrid, ShortRangeExchange, is_hybrid

_REPLACED = "replaced exchange"  # its name in `Field.terms`


class ExactExchange(OrbitalTerm):
    xc: Hybrid
    lacks: ClassVar = {"local potential": NEEDS_SEMILOCAL, "velocity": NEEDS_SEMILOCAL}
    times = staticmethod(exchange_times)
    expectations = staticmethod(expectation_values)

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(model.xc),) if is_hybrid(model.xc) else ()

    def demands(self) -> dict[str, Any]:
        return {"pair_densities": True}

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if basis.exchange is None:
            raise ValueError(f"The basis lacks the tables of exact exchange: {REBUILD}.")

    def energy(self, geometry: Geometry, density: Field) -> Any:
        """Takes the semilocal exchange away. Its gradient by the variable gives it back to the radial equations."""
        spheres = density.spheres - density.terms[_REPLACED].as_spheres(density.spheres.shape[2])
        replaced = ShortRangeExchange(self.xc.screening)
        return -self.weight * xc_energy(geometry, replaced, Field(spheres, density.waves))

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        zeros: Any = np.zeros((components, len(basis.kinds), basis.tables.mesh.r.shape[-1]))
        return {_REPLACED: RadialOnly(zeros)}

    def variables(self, geometry: Geometry, radial: Any, valence: Any, like: Field) -> Variables:
        return {_REPLACED: RadialOnly(jnp.zeros_like(like.terms[_REPLACED].values))}

    @property
    def weight(self) -> Float[Array, ""]:
        return self.xc.fraction

    def switched(self, model: Model, is_on: Bool[Any, ""]) -> Model:
        return eqx.tree_at(lambda m: m.xc.fraction, model, jnp.where(is_on, self.weight, 0))

    def sources(
        self,
        geometry: Geometry,
        radial: RadialFunctions,
        core: CoreStates,
        orbitals: Complex[Array, "spin k size band"],
        filling: PerBand,
    ) -> Sources:
        return gather_sources(geometry, self.xc.screening, radial, core, orbitals, filling)

    def source_sets(self, basis: BasisArrays) -> Int[Array, " k"]:
        return jnp.asarray(tables_of(basis).unfolding.cosets)

    def rest_of_energy(self, sources: Sources) -> Float[Array, ""]:
        return sources.core_energy
