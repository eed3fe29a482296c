"""Which wave functions a crystal and a model need."""

from typing import Literal

from jlapw.basis.demands import demands_of
from jlapw.system.crystal import Crystal
from jlapw.system.model import Model

# "none": each state has one spin. The others have two components: without magnetisation, with it fixed along
# one axis, or with it free. Their densities have 1, 2 and 4 components.
Spinors = Literal["none", "unpolarised", "axial", "free"]

DESCRIPTIONS = {
    "none": "states of one spin",
    "unpolarised": "spin-orbit coupling without magnetism",
    "axial": "spin-orbit coupling with the magnetisation along an axis",
    "free": "non-collinear magnetism",
}


def spinors_for(crystal: Crystal, model: Model | None) -> Spinors:
    demands = demands_of(model)
    if (directions := demands.spin_directions) is not None:
        if len(directions) != len(crystal.symbols):
            raise ValueError(
                f"directions has {len(directions)} vectors for {len(crystal.symbols)} atoms: give one for "
                "each atom, with [0, 0, 0] for an atom that is free."
            )
        if not any(crystal.moments):
            raise ValueError(
                "directions needs moments to start from: set the atoms' initial magnetic moments."
            )
        return "free"
    if crystal.noncollinear:
        if model is not None and not model.spin:
            raise ValueError("The crystal has vector moments: use Model(spin=True), or remove the moments.")
        if model is not None and model.axis is not None:
            raise ValueError(
                "Vector moments leave the magnetisation free, and axis holds it: leave axis out, or give one "
                "signed moment per atom."
            )
        return "free"
    if model is None or not demands.spin_orbit:
        return "none"
    return "axial" if model.spin else "unpolarised"
