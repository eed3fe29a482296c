"""The class from which a user derives a term of the energy."""

import abc
import dataclasses
import inspect
import re
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jlapw.runtime.arguments import as_array
from jlapw.runtime.modules import Module

_STRUCTURE = re.compile(r"(tuple\[|int\b|str\b|bool\b|None\b|\.\.\.|[\], |])+")  # as in tuple[int, ...]
_NUMBERS = "float", "Array", "jax.Array", "jnp.ndarray"


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


class Term(Module):
    """An energy of your own, for `Model(terms=...)`. Its potential, forces, stress and response follow from it.

        class ChargePenalty(jlapw.Term):
            atom: int
            strength: float

            def energy(self, electrons):
                return self.strength * (electrons.sphere_charges[self.atom] - 12.0) ** 2

    It is an Equinox module. Its floats and arrays are parameters: they change without recompiling, and have
    derivatives. Fields declared as int, str, bool or tuples of those are its structure, and a change recompiles.

    `electrons` has these members, in hartree and bohr:

        cell, positions            [3, 3] and [atom, 3], as in the crystal
        nuclear_charges            [atom]
        sphere_charges             [atom], core included
        moments, spin_moments      [atom] and [atom, 3], as those of a State
        occupation_matrices(shell) [atom, spin, m, m] for "s", "p", "d" or "f"; for spinors [atom, 2m, 2m]
        density, points, weights   [spin, point], [point, 3] and [point]: the integral of f(r) is weights @ f
        density_matrix(shell, other, cells)
                                   [spin, cell, atom, m, atom, m]: that of the bands, between orbitals on two atoms
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name, kind in inspect.get_annotations(cls).items():
            text = kind.__name__ if type(kind) is type else str(kind)
            default = vars(cls).get(name, dataclasses.MISSING)
            if isinstance(default, dataclasses.Field):
                continue
            if _STRUCTURE.fullmatch(text):
                setattr(cls, name, eqx.field(default=default, static=True, converter=_hashable))
            elif kind is jax.Array or text in _NUMBERS:
                setattr(cls, name, eqx.field(default=default, converter=_as_parameter))

    @abc.abstractmethod
    def energy(self, electrons: Any) -> Float[Array, ""]:
        """The energy of one cell in hartree, as a real number, written with `jax.numpy`."""


def _as_parameter(value: Any) -> Any:
    """An integer that stands for a float must have a derivative too."""
    return value if value is None or np.iscomplexobj(value) else as_array(value)


def checked_terms(terms: Any) -> tuple[Term, ...]:
    """With arrays for all their floats, which would otherwise be compiled in."""
    if not isinstance(terms, tuple | list) or not all(isinstance(term, Term) for term in terms):
        raise ValueError(
            f"terms is {terms!r}: give a tuple of instances of jlapw.Term's subclasses, as in terms=(Penalty(0.1),)."
        )

    def parameter(leaf: Any) -> Any:
        is_real = isinstance(leaf, float | np.ndarray | np.floating) and np.asarray(leaf).dtype.kind == "f"
        return as_array(leaf) if is_real else leaf

    return jax.tree.map(parameter, tuple(terms))
