"""The one list of terms, and the questions that other code may ask about a model."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
from jaxtyping import Array, Float, Int

from jlapw.potential.field import Field
from jlapw.potential.term import (
    Ability,
    CoreTerm,
    CycleTerm,
    Kind,
    MomentTerm,
    ShellTerm,
    Terms,
    band_terms,
    joined,
    of_kind,
)
from jlapw.system.core_hole import CoreHole
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model
from jlapw.terms.becke_johnson import BeckeJohnson
from jlapw.terms.core_hole import CoreHoleTerm
from jlapw.terms.directions import FixedDirections
from jlapw.terms.exact_exchange import ExactExchange
from jlapw.terms.hubbard import HubbardTerm
from jlapw.terms.kinetic_density import KineticDensity
from jlapw.terms.slab_field import SlabField
from jlapw.terms.spin_orbit import SpinOrbit
from jlapw.terms.total_moment import FixedMoment
from jlapw.terms.user import UserTerms

KINDS: tuple[type[CycleTerm], ...] = (
    HubbardTerm,
    SpinOrbit,
    KineticDensity,
    BeckeJohnson,
    SlabField,
    CoreHoleTerm,
    FixedDirections,
    FixedMoment,
    ExactExchange,
    UserTerms,
)


DIRECTED = joined(kind.directed for kind in KINDS)


@overload
def terms_of(model: Model) -> Terms: ...
@overload
def terms_of(model: Model, kind: Callable[..., Kind]) -> tuple[Kind, ...]: ...
def terms_of(model: Model, kind: Any = CycleTerm) -> Terms:
    """All, or those of one of the classes in `potential/term.py`."""
    return of_kind(tuple(term for each in KINDS for term in each.of(model)), kind)


def term_of(model: Model, kind: Callable[..., Kind]) -> Kind | None:
    """For a class of which a model has at most one."""
    return next(iter(terms_of(model, kind)), None)


def supports(model: Model, ability: Ability) -> bool:
    return not any(ability in term.lacks for term in terms_of(model))


def require(
    model: Model, ability: Ability, what: str = "", density: Field | None = None, cure: str = ""
) -> None:
    """Raises ValueError with the reason of a term that lacks it. A `density` shows what a user's terms read."""
    terms = terms_of(model)
    for term in terms + (() if density is None else band_terms(terms, density)):
        if ability in term.lacks:
            raise ValueError(term.lacks[ability].format(what=what, cure=cure))


def hole_in(model: Model) -> CoreHole | None:
    return None if (term := term_of(model, CoreTerm)) is None else term.hole


def promoted_electrons(model: Model) -> Float[Array, ""] | None:
    """Those that the bands have from the core."""
    return None if (hole := hole_in(model)) is None else hole.electrons


def fixed_moment(model: Model) -> Float[Array, "*vector"] | None:
    return None if (term := term_of(model, MomentTerm)) is None else term.moment


def depends_on_start(model: Model) -> bool:
    """Whether the first density may decide a magnetic or an orbital order."""
    return model.spin or bool(terms_of(model, ShellTerm))


def in_other_cell(model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
    """The model for another cell of the crystal, whose atoms repeat those of `source` in the old one."""
    for term in terms_of(model):
        model = term.repeated(model, old, new, source)
    return model
