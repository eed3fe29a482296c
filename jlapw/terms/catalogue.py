"""The one list of terms."""

from jlapw.potential.term import CycleTerm, Terms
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


def terms_of(model: Model) -> Terms:
    return tuple(term for kind in KINDS for term in kind.of(model))
