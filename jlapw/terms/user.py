"""The terms of `Model(terms=...)`, as the cycle sees them.

A user writes an energy alone. A trial call on sample numbers shows which matrices it reads. Each of those becomes a
variable, kept by a term of ours that also turns the energy's gradient into an operator.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlapw.basis.basis import Basis, BasisArrays, FieldBasis
from jlapw.density.atomic import Before, Moments
from jlapw.potential.field import Field, component_count, symmetrise
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import CodeTerm, Constraint, Terms, Variables, joined
from jlapw.runtime import keys
from jlapw.runtime.programs import forget_changed_code
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model, spin_axis
from jlapw.system.status import Status, flag
from jlapw.system.term import Term
from jlapw.terms import density_matrix, shell
from jlapw.terms.electrons import Electrons, OfDensity, Ones, Part, Sample, has_read_points

# Of a slope's squared norm. A crystal breaks its symmetry by less, and so do the grids of an integral.
_ASYMMETRY = 1e-8
_GRID_ASYMMETRY = 1e-4
_NOISE = 1e-10  # of a squared force or virial, in atomic units
_MANY_POINTS = 100_000_007  # more than any quadrature has; a trace holds only their shape
_TEST_SCALES = 0.7, 1.01, 1.4  # of the first density, at which a penalty may just vanish, or not have set in


def _energy(term: Term, electrons: Electrons) -> Float[Array, ""]:
    value = term.energy(electrons)
    if value is None or jnp.shape(value) != () or jnp.iscomplexobj(value):
        found = "nothing" if value is None else f"{jnp.result_type(value)} of the shape {jnp.shape(value)}"
        raise ValueError(f"{type(term).__name__}.energy returns {found}: return one real number, in hartree.")
    return jnp.asarray(value, float)


def _components(model: Model, basis: FieldBasis) -> int:
    """Of the density."""
    return 4 if basis.spinors == "free" else model.spins


def _context(arguments: Any) -> keys.Context:
    """The basis and the components of the density, from the arguments of a program."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, FieldBasis | Model))
    basis = next((node for node in nodes if isinstance(node, FieldBasis)), None)
    model = next((node for node in nodes if isinstance(node, Model)), None)
    if basis is None or model is None or basis.kinds.ndim > 1:
        raise keys.Unkeyable(Term)
    components = _components(model, basis)
    return keys.Context((len(basis.kinds), basis.nspinor, components), (basis, components))


def _every_call(term: Term, basis: BasisArrays, components: int) -> tuple[None, list[Array]]:
    """Stored programs are keyed by the trace of this. Two numbers of points show how it depends on theirs."""
    samples = Ones(basis, components), Ones(basis, components, _MANY_POINTS)
    return None, [_energy(term, sample) for sample in samples]


keys.CALLS["terms"] = _every_call
keys.CONTEXTS["terms"] = _context


class UserTerms(CodeTerm):
    terms: tuple[Term, ...]
    axis: Float[Any, "3"]
    groups: ClassVar = {"custom": ("label", "arrays", "probe")}
    lacks: ClassVar = Constraint.lacks | {
        "supercell": "A term of your own, in Model(terms=...), belongs to one cell: {cure}."
    }

    @classmethod
    def of(cls, model: Model) -> Terms:
        return (cls(model.terms, spin_axis(model)),) if model.terms else ()

    def energy(self, geometry: Geometry, density: Field) -> Any:
        electrons = OfDensity(geometry, density, self.axis)
        return sum(_energy(term, electrons) for term in self.terms)

    def _part(self, name: str) -> Part | None:
        if name.startswith(shell.PREFIX):
            return shell.ShellOfAllAtoms(self.axis, name[-1])
        return density_matrix.DensityMatrix.named(name) if name.startswith(density_matrix.PREFIX) else None

    def _parts(self, names: Any) -> tuple[Part, ...]:
        return tuple(part for name in sorted(names) if (part := self._part(name)) is not None)

    def _read(self, basis: BasisArrays, components: int) -> tuple[Part, ...]:
        """The parts whose variables the energies read."""
        names: set[str] = set()

        def trial() -> None:
            sample = Sample(basis, components)
            for term in self.terms:
                _energy(term, sample)
            names.update(sample.parts)

        jax.eval_shape(trial)
        return self._parts(names)

    def band_parts(self, field: Field) -> tuple[Part, ...]:
        return self._parts(field.terms)

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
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
        if basis.has_symmetry:
            raise ValueError("A term reads density_matrix: build the basis with symmetry=False.")

    def status(self, geometry: Geometry, density: Field) -> Any:
        """The cycle symmetrises the potential, the forces and the stress, and would so hide a term that breaks the
        symmetry. Each term is tested by itself, so that a strong one hides no weak one.
        """
        if not geometry.basis.has_symmetry:
            return 0

        def any_breaks(scale: Array) -> Array:
            return jnp.any(jnp.array([self._breaks(term, geometry, density * scale) for term in self.terms]))

        return flag(Status.BROKEN_SYMMETRY, jax.lax.map(any_breaks, jnp.array(_TEST_SCALES)).any())

    def _breaks(self, term: Term, geometry: Geometry, density: Field) -> Bool[Array, ""]:
        """Whether the term's gradient by the density, the positions or the strain differs from its symmetric part."""
        cell = geometry.crystal.cell
        positions = geometry.crystal.positions
        symmetry = geometry.basis.symmetry

        def energy(density: Field, positions: Array, cell: Array) -> tuple[Array, float]:
            moved = eqx.tree_at(lambda g: (g.crystal.positions, g.crystal.cell), geometry, (positions, cell))
            electrons = OfDensity(moved, density, self.axis)
            value = _energy(term, electrons)
            return value, _GRID_ASYMMETRY if has_read_points(electrons) else _ASYMMETRY

        gradient = jax.grad(energy, (0, 1, 2), has_aux=True)
        (potential, slopes, by_cell), allowed = gradient(density, positions, cell)

        def differs(whole: Array, symmetric: Array) -> Array:
            return jnp.sum((whole - symmetric) ** 2) > allowed * jnp.sum(whole**2) + _NOISE

        rest = potential - symmetrise(geometry.basis, potential, potential=True)
        # The slopes in a strain, with the atoms at rest and carried along. They differ by sum r dE/dr, which depends
        # on the origin and on which image of each atom is given, so it alone breaks no symmetry.
        at_rest = cell.T @ by_cell
        carried = at_rest + positions.T @ slopes
        by_density = rest.dot(rest) > allowed * potential.dot(potential) + 1e-20
        by_strain = differs(at_rest, symmetry.tensor(at_rest)) & differs(carried, symmetry.tensor(carried))
        return by_density | differs(slopes, symmetry.vectors(slopes)) | by_strain

    def probes(self, model: Model, basis: Basis) -> list[float]:
        return [float(_energy(term, Sample(basis, _components(model, basis)))) for term in self.terms]

    def calls(self, model: Model, basis: Basis) -> list[Any]:
        return [_energy(term, Ones(basis, _components(model, basis))) for term in self.terms]

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        """Their arrays are data, and their code is not."""
        terms = {str(index): _record(term) for index, term in enumerate(model.terms)}
        return {"custom": terms} if terms else {}

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        """None: only the user can give the code."""
        return {}


def _record(term: Term) -> dict[str, Any]:
    arrays = jax.tree.leaves(eqx.filter(term, eqx.is_array))
    return {"label": type(term).__name__, "arrays": {str(i): np.asarray(x) for i, x in enumerate(arrays)}}
