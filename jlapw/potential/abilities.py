"""What a model can give, unless one of its terms declares that it cannot. See `CycleTerm.lacks`."""

from enum import Enum, auto


class Ability(Enum):
    ENERGY = auto()  # a free energy, and so forces and stress
    LOCAL_POTENTIAL = auto()  # the core and the bands feel one potential, which has a value at each point
    VELOCITY = auto()  # i [H, r] follows from the plane waves and the spheres alone
    FORCE_THEOREM = auto()  # a small change of H changes the energy as it does the sum of the bands
    SUPERCELL = auto()  # `repeated` gives the same physics in another cell of the crystal
