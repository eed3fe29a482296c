"""How a quantity settles as the mesh and the cutoff grow. The command's declaration reads this: it imports no JAX."""

from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np


class Quantity(NamedTuple):
    unit: str  # of commands and plots
    scale: float  # that unit's value of one atomic unit
    tolerance: float  # by default, in that unit


QUANTITIES = {
    "energy": Quantity("eV/atom", 27.211386, 0.002),
    "gap": Quantity("eV", 27.211386, 0.01),
    "forces": Quantity("eV/Å", 51.422067, 0.005),
    "stress": Quantity("GPa", 29421.016, 0.1),
    "moments": Quantity("μB", 1.0, 0.01),
    "efg": Quantity("1e21 V/m²", -9.7173624, 0.02),
    "work-function": Quantity("eV", 27.211386, 0.02),
    "dielectric": Quantity("", 1.0, 0.05),
}


class Series(NamedTuple):
    settings: list[Any]  # meshes, or values of rkmax
    values: list["np.ndarray"]
    chosen: int | None  # the first that the next two agree with


class Convergence(NamedTuple):
    """In hartree and bohr. `kpts`, `rkmax`, `keywords` and `value` are None unless both series have settled."""

    quantity: str
    tolerance: float
    meshes: Series
    cutoffs: Series  # on the chosen mesh
    keywords: dict[str, Any] | None  # of `Basis.build`, for the chosen mesh and cutoff

    @property
    def converged(self) -> bool:
        return self.keywords is not None

    @property
    def kpts(self) -> tuple[int, ...] | None:
        return self.keywords["kpts"] if self.keywords else None

    @property
    def rkmax(self) -> float | None:
        return self.keywords["rkmax"] if self.keywords else None

    @property
    def value(self) -> "np.ndarray | None":
        return None if self.cutoffs.chosen is None else self.cutoffs.values[self.cutoffs.chosen]
