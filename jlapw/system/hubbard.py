"""The parameters of DFT+U for one element or label."""

from typing import Any

import equinox as eqx
import numpy as np

from jlapw.runtime.arguments import as_array, is_concrete
from jlapw.runtime.modules import Module
from jlapw.xc.functionals import Parameter


class Hubbard(Module):
    """U and J in hartree, on the "d" or "f" (or "s" or "p") part of each sphere of an element or a label.

    `occupations` start the cycle. They have the form of `State.occupation_matrices`, for the atoms that it acts on.
    """

    shell: str = eqx.field(static=True)
    u: Parameter
    j: Parameter
    occupations: Any

    def __init__(self, shell: str, u: Any, j: Any = 0.0, occupations: Any = None) -> None:
        if shell not in tuple("spdf"):
            raise ValueError(
                f'The Hubbard shell is {shell!r}: use "d" or "f" (or "s" or "p"), with no number.'
            )
        self.shell = shell
        self.u = as_array(u)
        self.j = as_array(j)
        for name, value in (("u", self.u), ("j", self.j)):
            if value.shape or (is_concrete(value) and not abs(float(value)) < 1):
                raise ValueError(
                    f"{name} is {value}: give one number in hartree, below 1 (divide eV by 27.211)."
                )
        kind = np.complex128 if np.iscomplexobj(occupations) else np.float64
        self.occupations = None if occupations is None else as_array(occupations, kind)

    @property
    def l(self) -> int:
        return "spdf".index(self.shell)
