"""How a term of the model takes part in a run. The terms themselves are in `terms/`.

The cycle calls these hooks and knows no term by name. In the order of a step:

    density -> potential          energy, field_energy, bare_potential
    radial functions, core        kinetic, vacancies
    H at each k                   sphere_matrices, bloch_operator, kinetic; the methods of `OrbitalTerm`
    occupations                   level_shifts, shifted
    bands -> density              band_sums, variables, from_core, multipliers
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from jlapw.basis.basis import Basis
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.runtime.modules import Module
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model, Smearing

Rows = Inexact[Array, "atom row n"]  # vectors, as coefficients of the radial functions times Y_lm
Variables = dict[str, Any]  # by name, as in `Field.terms`
REBUILD = "build it with Basis.build(crystal, model=model)"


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

    def symmetrised(self, basis: Basis) -> "RadialOnly":
        same = basis.symmetry.site_of[:, None] == basis.symmetry.site_of
        return RadialOnly(same / same.sum(axis=1, keepdims=True, dtype=float) @ self.values)

    def metric(self, geometry: Geometry) -> "RadialOnly":
        return RadialOnly(jnp.ones_like(self.values) * geometry.radial_weights)


class CycleTerm(Module):
    """A term overrides the hooks that it needs.

    It may have *variables*, such as an occupation matrix. They travel in `Field.terms`, so they are mixed and
    respond with the density. Their potential is the energy's gradient by them, and their value in the bands is the
    adjoint of the operator that this potential gives.
    """

    # Which terms a model has, and what they refuse.

    @classmethod
    def of(cls, model: Model) -> "Terms":
        """The terms of this kind that the model has."""
        return ()

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        """On the host, before a run: raises ValueError, with cause and cure, for input that it cannot serve."""

    def status(self, geometry: Geometry, density: Field) -> Any:
        """The same for what needs values, as flags of `Status`. `density` is that of the first step."""
        return 0

    # The energy.

    def energy(self, geometry: Geometry, density: Field) -> Any:
        """Counted with exchange and correlation."""
        return 0.0

    def field_energy(self, geometry: Geometry, charge: Float[Array, "2 g"]) -> Any:
        """Counted with electrostatics. `charge` is the smooth pseudodensity of electrons and nuclei."""
        return 0.0

    def bare_potential(self, geometry: Geometry, density: Field) -> Float[Array, "spin point"] | None:
        """A potential that is the gradient of no energy, at the points of the quadrature."""
        return None

    # The operator.

    def band_parts(self, field: Field) -> "Terms":
        """The terms that stand for this one wherever bands are handled, given the variables of a density or
        a potential. A term with none leaves those stages, the costliest to compile, as they are without it.
        """
        return ()

    def kinetic(self, field: Field) -> Field | None:
        """Of a density, its variable tau = sum f |grad psi|^2 / 2. Of a potential, W = dE/d(tau), which enters
        H, the radial equations and the core as -div(W grad) / 2.
        """
        return None

    def sphere_matrices(self, geometry: Geometry, radial: Any, potential: Field) -> SphereMatrices:
        """The part of H that is the same at every k."""
        return SphereMatrices()

    def bloch_operator(self, geometry: Geometry, radial: Any, potential: Field) -> BlochOperator | None:
        return None

    # The occupations.

    def vacancies(self, basis: Basis) -> Vacancies | None:
        """What it takes out of the core, and so gives to the bands. At most one term of a model has any."""
        return None

    def level_shifts(
        self, geometry: Geometry, smearing: Smearing, energies: Float[Array, "spin k band"]
    ) -> Float[Array, " spin"] | None:
        """A constant for each spin, which is added to the potential once the bands are known."""
        return None

    def shifted(self, density: Field, shifts: Float[Array, " spin"]) -> Variables:
        """The input variables that would have given those shifts."""
        return {}

    # The variables.

    def no_band_sums(self, basis: Basis, components: int) -> Variables:
        """Zeros in the shape of `band_sums`."""
        return {}

    def band_sums(self, geometry: Geometry, radial: Any, bands: BandsAtK) -> Variables:
        """What one spin and k adds to sums of its own, which come back in `valence.sums`."""
        return {}

    def variables(self, geometry: Geometry, radial: Any, valence: Any, like: Field) -> Variables:
        """From the bands, not yet symmetrised. `like` gives the shapes."""
        return {}

    def from_core(self, geometry: Geometry, core: Any, components: int) -> Variables:
        """What the core adds to them."""
        return {}

    def multipliers(
        self, geometry: Geometry, given: Field, output: Field, dos: Float[Array, ""]
    ) -> Variables:
        """The next `Multipliers`, from a step's input and output density. They stand still once the output meets
        the constraint. `dos` is in states per hartree at the Fermi level.
        """
        return {}

    def constraining_fields(self, density: Field, cell_electrons: Float[Array, "*n component"]) -> Any:
        """Its part of `State.constraining_fields`."""
        return 0.0

    # The start of a run.

    def starting_moments(self, moments: Any) -> Any:
        """Those of the first density, from the crystal's."""
        return moments

    def starting_change(self, geometry: Geometry, like: Field) -> Field:
        """For a term with `vacancies`: about what they add to a density, with no net charge."""
        raise NotImplementedError

    def can_follow(self, moments: Any) -> Any:
        """Whether an earlier density, whose spheres have these moments, is a good start."""
        return True

    def start(self, geometry: Geometry, moments: Any, earlier: Any) -> Variables:
        """The variables of the first step. `earlier` is None, or the density and geometry of an earlier run."""
        return {}

    # Stored files.

    groups: ClassVar[dict[str, tuple[str, ...]]] = {}  # its groups in /model/terms, and their members
    marker: ClassVar[str] = ""  # an empty group there, if only the functional shows that a model has the term

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        """Those groups, as dicts of arrays, numbers and text. A model without the term has none."""
        return {}

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        """The keywords of `Model`, from /model/terms."""
        return {}

    def probes(self, model: Model, basis: Basis) -> list[float]:
        """Numbers by which a file recognises code that it cannot hold."""
        return []

    def calls(self, model: Model, basis: Basis) -> list[Any]:
        """What that code returns for arbitrary input. The trace of this tells all that it computes."""
        return []

    def blank_variables(self, basis: Basis, components: int) -> Variables:
        """NumPy zeros for each variable. It is a `Field`, or holds one array."""
        return {}

    def place_in_file(self, name: str) -> tuple[str, ...]:
        """Of a variable, within the group of a field."""
        return "variables", name


class OrbitalTerm(CycleTerm):
    """A term that joins the orbitals of different k, as exact exchange does. A model has at most one.

    Its energy is weight (sum f <psi|V|psi> / 2 + rest), and H gains weight V. V is negative semidefinite, and is made
    of the occupied orbitals, its *sources*. `cycle/outer_loop.py` decides when it is updated.
    """

    @property
    @abc.abstractmethod
    def weight(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def switched(self, model: Model, is_on: Any) -> Model:
        """The model, or with `is_on` false the semilocal one from which a run starts."""

    @abc.abstractmethod
    def sources(self, geometry: Geometry, radial: Any, core: Any, orbitals: Array, filling: Array) -> Any:
        """From orbitals [spin, k, size, band] and their occupations."""

    @abc.abstractmethod
    def source_sets(self, basis: Basis) -> Int[Array, " k"]:
        """Which set of the sources each k feels. A point off the mesh takes set 0."""

    @abc.abstractmethod
    def times(
        self,
        geometry: Geometry,
        sources: Any,
        spin: Any,
        k: Any,
        source_set: Any,
        vectors: Array,
        single: bool,
    ) -> Array:
        """V times vectors. `single` allows single precision."""

    @abc.abstractmethod
    def expectations(
        self, geometry: Geometry, sources: Any, spin: Any, k: Any, source_set: Any, vectors: Array
    ) -> Array:
        """<psi|V|psi> of each vector."""

    @abc.abstractmethod
    def rest_of_energy(self, sources: Any) -> Float[Array, ""]: ...


Terms = tuple[CycleTerm, ...]


def orbital_term(terms: Terms) -> OrbitalTerm | None:
    return next((term for term in terms if isinstance(term, OrbitalTerm)), None)


def felt_in_radial_equations(potential: Field) -> Field:
    added = (
        x.as_spheres(potential.spheres.shape[2])
        for x in potential.terms.values()
        if isinstance(x, RadialOnly)
    )
    return Field(sum(added, potential.spheres), potential.waves, potential.terms)


def joined(each: Iterable[Variables]) -> Variables:
    return {name: variable for variables in each for name, variable in variables.items()}


def band_terms(terms: Terms, field: Field) -> Terms:
    return tuple(part for term in terms for part in term.band_parts(field))


def core_terms(terms: Terms) -> Terms:
    """Those that take electrons out of the core."""
    return tuple(term for term in terms if type(term).vacancies is not CycleTerm.vacancies)


def core_vacancies(terms: Terms, basis: Basis) -> Vacancies | None:
    return next((term.vacancies(basis) for term in core_terms(terms)), None)


def filling_terms(terms: Terms) -> Terms:
    """Those that may shift the bands, or give them electrons."""
    shifting = tuple(term for term in terms if type(term).level_shifts is not CycleTerm.level_shifts)
    return shifting + core_terms(terms)


def has_bloch_operator(terms: Terms, field: Field) -> bool:
    return any(type(term).bloch_operator is not CycleTerm.bloch_operator for term in band_terms(terms, field))


def kinetic_terms(terms: Terms, field: Field) -> Terms:
    """Those that the radial equations feel."""
    return tuple(term for term in band_terms(terms, field) if term.kinetic(field) is not None)


def kinetic_part(terms: Terms, field: Field) -> Field | None:
    """tau of a density, or W of a potential, if a term has them."""
    return next((term.kinetic(field) for term in kinetic_terms(terms, field)), None)


def with_multipliers(
    geometry: Geometry, terms: Terms, given: Field, output: Field, dos: Float[Array, ""]
) -> Field:
    return output.with_terms(
        output.terms | joined(t.multipliers(geometry, given, output, dos) for t in terms)
    )


def without_multipliers(density: Field) -> Field:
    return density.with_terms(
        {name: x for name, x in density.terms.items() if not isinstance(x, Multipliers)}
    )
