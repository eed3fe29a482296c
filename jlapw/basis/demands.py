"""What the terms of a model ask of its basis."""

from typing import Any, NamedTuple

from jlapw.system.core_hole import CoreHole
from jlapw.system.model import Model


class Demands(NamedTuple):
    """Each term states its part, in `CycleTerm.demands`."""

    spin_orbit: bool = False  # spinors, with p1/2 orbitals
    pair_densities: bool = False  # the tables of `exchange.py`
    moment: Any = None  # of the cell, for which there must be enough bands
    # The symmetry that the terms keep. An operation must leave in place:
    spin_directions: Any = None  # [atom, 3], as axial vectors. They need non-collinear spinors
    hole: CoreHole | None = None  # the atom of this hole, whose level must be in the core
    slab_normal: bool = False  # the direction across the widest vacuum


def demands_of(model: Model | None) -> Demands:
    from jlapw.terms.catalogue import terms_of  # the terms import the basis, so this waits until it is needed

    terms = () if model is None else terms_of(model)
    return Demands(**{name: value for term in terms for name, value in term.demands().items()})
