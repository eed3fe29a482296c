"""How a term of the model takes part in a run. The terms themselves are in `terms/`.

Other code knows no term by name. It calls the hooks of `CycleTerm`, which every term has, and picks out by class
those that do more. In the order of a step:

    density -> potential          CycleTerm, ElectrostaticTerm, PotentialTerm
    radial functions, core        KineticTerm, CoreTerm
    H at each k                   BandTerm, NonlocalTerm, OrbitalTerm
    occupations                   MomentTerm
    bands -> density              BandTerm, SummedTerm, Constraint
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.numerics.types import Scalar
from jlapw.potential.field import Field, component_count
from jlapw.potential.geometry import Geometry
from jlapw.runtime.modules import Module
from jlapw.system.core_hole import CoreHole
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model, Smearing

Rows = Inexact[Array, "atom row n"]  # vectors, as coefficients of the radial functions times Y_lm
Variables = dict[str, Any]  # by name, as in `Field.terms`
REBUILD = "build it with Basis.build(crystal, model=model)"

# What a model can give, unless one of its terms `lacks` it:
#     energy             a free energy, and so forces and stress
#     local potential    the core and the bands feel one potential, which has a value at each point
#     velocity           i [H, r] follows from the plane waves and the spheres alone
#     force theorem      a small change of H changes the energy as it does the sum of the bands
#     supercell          `repeated` gives the same physics in another cell of the crystal
Ability = Literal["energy", "local potential", "velocity", "force theorem", "supercell"]


class SphereMatrices(NamedTuple):
    """An operator or a density matrix in the spheres. A part that is None is zero."""

    plain: Any = None  # real [spin, atom, row, row], within each spin
    coupled: Any = None  # complex [atom, 2, low, 2, low], between spinors, on the rows with l <= 3


class BlochOperator(Protocol):
    """A part of H that differs from k to k, and may join different spheres. It is a pytree."""

    def times(self, geometry: Geometry, spin: Int[Array, ""], k: Int[Array, ""], rows: Rows) -> Rows: ...


class BandsAtK(NamedTuple):
    """The bands of one spin and k. `filled` holds their occupations and the weight of k."""

    spin: Int[Array, ""]
    k: Int[Array, ""]
    rows: Rows
    filled: Rows
    wave_vectors: Float[Array, "wave 3"]  # K = k + G
    # From W(K), the Fourier coefficients of sum f Re conj(psi) W psi between the spheres.
    weighted_density: Callable[[Float[Array, "wave 1"]], Complex[Array, "*component box"]]


class Vacancies(NamedTuple):
    """Electrons that the core states of one atom lack. With two spins, each has core states of its own there."""

    atom: int
    electrons: Float[Array, "spin core"]


class Multipliers(Module):
    """Lagrange multipliers. They are mixed with the density, but are no property of the bands: no potential acts
    on them, and so they take no part in the double counting.
    """

    values: Float[Array, "*n"]


class RadialOnly(Module):
    """A spherical density that is always zero. The radial functions and the core feel its potential; H does not."""

    values: Float[Array, "spin atom r"]  # as the part L = 0 of a field

    def as_spheres(self, harmonics: int) -> Float[Array, "spin atom LM r"]:
        return self.values[:, :, None] * (jnp.arange(harmonics) == 0)[:, None]

    def symmetrised(self, basis: BasisArrays) -> "RadialOnly":
        same = basis.symmetry.site_of[:, None] == basis.symmetry.site_of
        return RadialOnly(same / same.sum(axis=1, keepdims=True, dtype=float) @ self.values)

    def metric(self, geometry: Geometry) -> "RadialOnly":
        return RadialOnly(jnp.ones_like(self.values) * geometry.radial_weights)


class CycleTerm(Module):
    """What every term can do. It overrides the hooks that it needs.

    It may have *variables*, such as an occupation matrix. They travel in `Field.terms`, so they are mixed and
    respond with the density. Their potential is the energy's gradient by them, and their value in the bands is the
    adjoint of the operator that this potential gives.
    """

    # Why a model with this term lacks an ability. {what} is the result that was asked for, and {cure} the caller's.
    lacks: ClassVar[dict[Ability, str]] = {}
    # Its fields of `Model` that symmetry turns, each with the method of `Symmetry` that averages it.
    directed: ClassVar[dict[str, str]] = {}
    # Its groups in a file's /model/terms, and their members.
    groups: ClassVar[dict[str, tuple[str, ...]]] = {}
    marker: ClassVar[str] = ""  # an empty group there, if only the functional shows that a model has the term

    @classmethod
    def of(cls, model: Model) -> "Terms":
        """The terms of this kind that the model has."""
        return ()

    def demands(self) -> dict[str, Any]:
        """Its fields of `Demands`: the tables that it needs in a basis, and the symmetry that it keeps."""
        return {}

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        """On the host, before a run: raises ValueError, with cause and cure, for input that it cannot serve."""

    def status(self, geometry: Geometry, density: Field) -> Any:
        """The same for what needs values, as flags of `Status`. `density` is that of the first step."""
        return 0

    def energy(self, geometry: Geometry, density: Field) -> Any:
        """Counted with exchange and correlation."""
        return 0.0

    def blank_variables(self, basis: BasisArrays, components: int) -> Variables:
        """NumPy zeros for each variable. It is a `Field`, or holds one array."""
        return {}

    def start(self, geometry: Geometry, moments: Any, earlier: Any) -> Variables:
        """The variables of the first step. `earlier` is None, or the density and geometry of an earlier run.

        By default each is one array, `values`: that of the earlier run if it is usable, or else zero.
        """
        blank = self.blank_variables(geometry.basis, component_count(moments))
        variables = jax.tree.map(jnp.asarray, blank)
        for name, zero in blank.items():
            old = earlier.density.terms.get(name) if earlier else None
            if old is not None and old.values.shape == zero.values.shape:
                usable = earlier.usable & jnp.isfinite(old.values).all()
                variables[name] = type(old)(jnp.where(usable, old.values, 0)).symmetrised(geometry.basis)
        return variables

    def repeated(self, model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
        """The model for another cell of the crystal, whose atoms repeat those of `source` in the old one."""
        return model

    def atom_values(self, crystal: Crystal) -> list[Any]:
        """Arrays [atom, ...] of what it gives to single atoms. A translation joins only atoms that agree in them."""
        return []

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        """Its `groups`, as dicts of arrays, numbers and text. A model without the term has none.

        By default a group holds the field of `Model` of its name, as its one member. With no member it is a flag.
        """
        values = {name: getattr(model, name) for name in cls.groups}
        return {
            name: {member: np.asarray(x) if np.ndim(x) else float(x) for member in cls.groups[name]}
            for name, x in values.items()
            if x is not None and x is not False
        }

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `Model`, from /model/terms: the inverse of `record`."""
        found = {name: members for name, members in cls.groups.items() if name in record}
        return {name: record[name][members[0]] if members else True for name, members in found.items()}

    def place_in_file(self, name: str) -> tuple[str, ...]:
        """Of a variable, within the group of a field."""
        return "variables", name


class ElectrostaticTerm(CycleTerm):
    """An energy of the charge of a slab, a wire or a molecule."""

    cancels_images: bool = eqx.field(static=True)  # it takes away the field of the periodic images' dipoles

    @abc.abstractmethod
    def field_energy(self, geometry: Geometry, charge: Float[Array, "2 g"]) -> Any:
        """Counted with electrostatics. `charge` is the smooth pseudodensity of electrons and nuclei."""


class PotentialTerm(CycleTerm):
    """A potential that is the gradient of no energy."""

    @abc.abstractmethod
    def bare_potential(self, geometry: Geometry, density: Field) -> Float[Array, "spin point"]:
        """At the points of the quadrature."""


class BandTerm(CycleTerm):
    """An operator on the bands. Other terms leave the stages of the bands, the costliest to compile, as they are."""

    def sphere_matrices(self, geometry: Geometry, radial: Any, potential: Field) -> SphereMatrices:
        """The part of H that is the same at every k."""
        return SphereMatrices()

    def variables(self, geometry: Geometry, radial: Any, valence: Any, like: Field) -> Variables:
        """From the bands, not yet symmetrised. `like` gives the shapes."""
        return {}


class SummedTerm(BandTerm):
    """Its variables need sums over k of their own, which come back in `valence.sums`."""

    @abc.abstractmethod
    def band_sums(self, geometry: Geometry, radial: Any, bands: BandsAtK) -> Variables:
        """What one spin and k adds."""

    @abc.abstractmethod
    def no_band_sums(self, basis: BasisArrays, components: int) -> Variables:
        """Zeros in that shape."""


class KineticTerm(SummedTerm):
    """It adds -div(W grad) / 2 to H, to the radial equations and to the core."""

    @abc.abstractmethod
    def kinetic(self, field: Field) -> Field:
        """Of a density, its variable tau = sum f |grad psi|^2 / 2. Of a potential, W = dE/d(tau)."""

    @abc.abstractmethod
    def from_core(self, geometry: Geometry, core: Any, components: int) -> Variables:
        """What the core adds to the variable."""


class NonlocalTerm(SummedTerm):
    """Its operator joins different spheres, and so differs from k to k."""

    @abc.abstractmethod
    def bloch_operator(self, geometry: Geometry, radial: Any, potential: Field) -> BlochOperator: ...


class OccupationTerm(BandTerm):
    """Its variable is the occupation matrices of one shell."""

    @property
    @abc.abstractmethod
    def l(self) -> int: ...

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """Of its variable."""


class ShellTerm(OccupationTerm):
    """Its energy favours whole occupations, so that orbitals may order."""

    key: str = eqx.field(static=True)  # the element or label of its atoms

    @property
    @abc.abstractmethod
    def splitting(self) -> Scalar:
        """In hartree, between a full and an empty orbital."""

    @abc.abstractmethod
    def atoms(self, crystal: Crystal) -> Bool[np.ndarray, " atom"]:
        """Those that it acts on."""

    @abc.abstractmethod
    def starting_from(self, model: Model, matrices: Any) -> Model:
        """The model whose runs start from these matrices of its atoms; with None, from any."""


class CoreTerm(CycleTerm):
    """It takes electrons out of the core, and so gives them to the bands. A model has at most one."""

    hole: CoreHole

    @abc.abstractmethod
    def vacancies(self, basis: BasisArrays) -> Vacancies: ...

    @abc.abstractmethod
    def starting_change(self, geometry: Geometry, like: Field) -> Field:
        """About what the vacancies add to a density, with no net charge."""


class Constraint(CycleTerm):
    """It fixes spin moments. Its energy is linear in its variables, which are `Multipliers`."""

    lacks: ClassVar = {"force theorem": "The force theorem does not hold with total_moment or terms: {cure}."}

    @abc.abstractmethod
    def multipliers(self, geometry: Geometry, given: Field, output: Field, dos: Scalar) -> Variables:
        """The next ones, from a step's input and output density. They stand still once the output meets the
        constraint. `dos` is in states per hartree at the Fermi level.
        """

    @abc.abstractmethod
    def constraining_fields(self, density: Field, cell_electrons: Float[Array, "*n component"]) -> Any:
        """Its part of `State.constraining_fields`."""

    @abc.abstractmethod
    def starting_moments(self, moments: Any) -> Any:
        """Those of the first density, from the crystal's."""

    def can_follow(self, moments: Any) -> Any:
        """Whether an earlier density, whose spheres have these moments, is a good start."""
        return True


class MomentTerm(Constraint):
    """It fixes the moment of the cell. For states of one spin its field only shifts the bands."""

    moment: Float[Array, "*vector"]

    @abc.abstractmethod
    def level_shifts(
        self, geometry: Geometry, smearing: Smearing, energies: Float[Array, "spin k band"]
    ) -> Float[Array, " spin"] | None:
        """A constant for each spin, which is added to the potential once the bands are known."""

    @abc.abstractmethod
    def shifted(self, density: Field, shifts: Float[Array, " spin"]) -> Variables:
        """The input variables that would have given those shifts."""


class CodeTerm(CycleTerm):
    """A user's code, which a file cannot hold. What it reads decides which variables it has."""

    @abc.abstractmethod
    def band_parts(self, field: Field) -> tuple[BandTerm, ...]:
        """The terms that keep its variables, given those of a density or a potential."""

    @abc.abstractmethod
    def probes(self, model: Model, basis: Basis) -> list[float]:
        """Numbers by which a file recognises the code."""

    @abc.abstractmethod
    def calls(self, model: Model, basis: Basis) -> list[Any]:
        """What the code returns for arbitrary input. The trace of this tells all that it computes."""


class OrbitalTerm(BandTerm):
    """A term that joins the orbitals of different k, as exact exchange does. A model has at most one.

    Its energy is weight (sum f <psi|V|psi> / 2 + rest), and H gains weight V. V is negative semidefinite, and is made
    of the occupied orbitals, its *sources*. `cycle/outer_loop.py` decides when it is updated.
    """

    @property
    @abc.abstractmethod
    def weight(self) -> Scalar: ...

    @abc.abstractmethod
    def switched(self, model: Model, is_on: Any) -> Model:
        """The model, or with `is_on` false the semilocal one from which a run starts."""

    @abc.abstractmethod
    def sources(self, geometry: Geometry, radial: Any, core: Any, orbitals: Array, filling: Array) -> Any:
        """From orbitals [spin, k, size, band] and their occupations."""

    @abc.abstractmethod
    def source_sets(self, basis: BasisArrays) -> Int[Array, " k"]:
        """Which set of the sources, or `coset`, each k feels. A point off the mesh takes set 0."""

    @abc.abstractmethod
    def times(
        self, geometry: Geometry, sources: Any, spin: Any, k: Any, coset: Any, vectors: Array, single: bool
    ) -> Array:
        """V times vectors. `single` allows single precision."""

    @abc.abstractmethod
    def expectations(
        self, geometry: Geometry, sources: Any, spin: Any, k: Any, coset: Any, vectors: Array
    ) -> Array:
        """<psi|V|psi> of each vector."""

    @abc.abstractmethod
    def rest_of_energy(self, sources: Any) -> Scalar: ...


Terms = tuple[CycleTerm, ...]
Kind = TypeVar("Kind", bound=CycleTerm)


def of_kind(terms: Terms, kind: Callable[..., Kind]) -> tuple[Kind, ...]:
    return tuple(term for term in terms if isinstance(term, kind))  # type: ignore[arg-type,misc]


def band_terms(terms: Terms, field: Field) -> tuple[BandTerm, ...]:
    """Those that act on the bands, given the variables of a density or a potential."""
    parts = (part for term in of_kind(terms, CodeTerm) for part in term.band_parts(field))
    return *of_kind(terms, BandTerm), *parts


def core_vacancies(terms: Terms, basis: BasisArrays) -> Vacancies | None:
    return next((term.vacancies(basis) for term in of_kind(terms, CoreTerm)), None)


def kinetic_part(terms: Terms, field: Field) -> Field | None:
    """tau of a density, or W of a potential, if a term has them."""
    return next((term.kinetic(field) for term in of_kind(terms, KineticTerm)), None)


def felt_in_radial_equations(potential: Field) -> Field:
    radial_only = [x for x in potential.terms.values() if isinstance(x, RadialOnly)]
    spheres = sum((x.as_spheres(potential.spheres.shape[2]) for x in radial_only), potential.spheres)
    return Field(spheres, potential.waves, potential.terms)


def joined(each: Iterable[Variables]) -> Variables:
    return {name: variable for variables in each for name, variable in variables.items()}


def with_multipliers(geometry: Geometry, terms: Terms, given: Field, output: Field, dos: Scalar) -> Field:
    new = joined(term.multipliers(geometry, given, output, dos) for term in of_kind(terms, Constraint))
    return output.with_terms(output.terms | new)


def without_multipliers(density: Field) -> Field:
    others = {name: x for name, x in density.terms.items() if not isinstance(x, Multipliers)}
    return density.with_terms(others)
