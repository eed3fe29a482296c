"""The terms of `Model(terms=...)`, as the cycle sees them.

A user writes an energy alone. A trial call on sample numbers shows which matrices it reads. Each of those becomes a
variable, kept by a term of ours that also turns the energy's gradient into an operator.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlapw.basis.basis import Basis
from jlapw.density.atomic import Before, Moments, component_count
from jlapw.numerics.programs import forget_changed_code
from jlapw.potential.field import Field, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import CycleTerm, Terms, Variables, joined
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.system.status import Status, flag
from jlapw.system.term import Term
from jlapw.terms import density_matrix, shell
from jlapw.terms.electrons import Electrons, OfDensity, Part, Sample

_ASYMMETRY = 1e-4  # of the potential's squared norm; the quadrature grids break the symmetry by less


def _energy(term: Term, electrons: Electrons) -> Float[Array, ""]:
    value = term.energy(electrons)
    if value is None or jnp.shape(value) != () or jnp.iscomplexobj(value):
        found = "nothing" if value is None else f"{jnp.result_type(value)} of the shape {jnp.shape(value)}"
        raise ValueError(f"{type(term).__name__}.energy returns {found}: return one real number, in hartree.")
    return jnp.asarray(value, float)


def _components(model: Model, basis: Basis) -> int:
    """Of the density."""
    return 4 if basis.spinors == "free" else model.spins


class UserTerms(CycleTerm):
    terms: tuple[Term, ...]
    axis: Float[Any, "3"]
    groups: ClassVar = {"custom": ("label", "arrays", "probe")}

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(model.terms, model._axis),) if model.terms else ()

    def energy(self, geometry: Geometry, density: Field) -> Any:
        electrons = OfDensity(geometry, density, self.axis)
        return sum(_energy(term, electrons) for term in self.terms)

    def _part(self, name: str) -> Part | None:
        if name.startswith(shell.PREFIX):
            return shell.ShellOfAllAtoms(self.axis, name[-1])
        return density_matrix.DensityMatrix.named(name) if name.startswith(density_matrix.PREFIX) else None

    def _parts(self, names: Any) -> Terms:
        return tuple(part for name in sorted(names) if (part := self._part(name)) is not None)

    def _read(self, basis: Basis, components: int) -> Terms:
        """The parts whose variables the energies read."""
        names: set[str] = set()

        def trial() -> None:
            sample = Sample(basis, components)
            for term in self.terms:
                _energy(term, sample)
            names.update(sample.parts)

        jax.eval_shape(trial)
        return self._parts(names)

    def band_parts(self, field: Field) -> Terms:
        return self._parts(field.terms)

    def blank_variables(self, basis: Basis, components: int) -> Variables:
        return joined(part.blank_variables(basis, components) for part in self._read(basis, components))

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> Variables:
        parts = self._read(geometry.basis, component_count(moments))
        return joined(part.start(geometry, moments, earlier) for part in parts)

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        components = _components(model, basis)
        shapes = len(basis.kinds), basis.nspinor, components
        forget_changed_code(
            self.terms, lambda terms: [_energy(t, Sample(basis, components)) for t in terms], shapes
        )
        if not any(isinstance(part, density_matrix.DensityMatrix) for part in self._read(basis, components)):
            return
        if basis.nspinor == 2:
            raise ValueError(
                "A term reads density_matrix, which spin-orbit coupling and non-collinear moments do not have: "
                "use occupation_matrices, or collinear spin."
            )
        if basis.operations > 1:
            raise ValueError("A term reads density_matrix: build the basis with symmetry=False.")

    def status(self, geometry: Geometry, density: Field) -> Any:
        """The cycle symmetrises the potential and the forces, and would so hide a term that breaks the symmetry.

        The test is at a density a little off the first, at which a penalty may just vanish.
        """
        basis = geometry.basis
        if basis.operations == 1:
            return 0

        def energy(density: Field, positions: Array) -> Array:
            return self.energy(eqx.tree_at(lambda g: g.crystal.positions, geometry, positions), density)

        potential, slopes = jax.grad(energy, (0, 1))(density * 1.01, geometry.crystal.positions)
        rest = potential - symmetrise(basis, potential, potential=True)
        broken = rest.dot(rest) > _ASYMMETRY * potential.dot(potential) + 1e-20
        unlike = jnp.sum((slopes - basis.symmetry.vectors(slopes)) ** 2)
        return flag(Status.BROKEN_SYMMETRY, broken | (unlike > _ASYMMETRY * jnp.sum(slopes**2) + 1e-10))

    def probes(self, model: Model, basis: Basis) -> list[float]:
        return [float(_energy(term, Sample(basis, _components(model, basis)))) for term in self.terms]

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        """Their arrays are data, and their code is not."""
        terms = {
            str(index): {
                "label": type(term).__name__,
                "arrays": {str(i): np.asarray(x) for i, x in enumerate(_arrays(term))},
            }
            for index, term in enumerate(model.terms)
        }
        return {"custom": terms} if terms else {}


def _arrays(term: Term) -> list[Array]:
    return jax.tree.leaves(eqx.filter(term, eqx.is_array))
