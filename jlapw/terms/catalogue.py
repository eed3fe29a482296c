"""Which terms a model has."""

from jlapw.potential.term import Term, Terms
from jlapw.system.model import Model
from jlapw.terms.hubbard import HubbardTerm
from jlapw.terms.kinetic_density import KineticDensity
from jlapw.terms.slab_field import SlabField
from jlapw.terms.spin_orbit import SpinOrbit
from jlapw.xc.functionals import uses_tau


def terms_of(model: Model) -> Terms:
    keys = tuple(model.hubbard)
    terms: list[Term] = [HubbardTerm(key, each, model._axis, keys) for key, each in model.hubbard.items()]
    if model.relativity == "spin-orbit":
        terms.append(SpinOrbit(model._axis))
    if uses_tau(model.xc):
        terms.append(KineticDensity(model.inverse_c))
    if model._needs_slab:
        terms.append(SlabField(model.dipole_correction, model.electric_field))
    return tuple(terms)
