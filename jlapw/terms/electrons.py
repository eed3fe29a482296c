"""What the energy of a user's term reads. Its public members are permanent; `system/term.py` lists them."""

import abc
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jlapw.basis.basis import BasisArrays
from jlapw.density.shells import reported
from jlapw.numerics.spin import magnetisation, unit
from jlapw.potential.exchange_correlation import Quadrature, quadrature
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.terms.density_matrix import DensityMatrix
from jlapw.terms.shell import ShellOfAllAtoms

Part = ShellOfAllAtoms | DensityMatrix  # a term that keeps a variable for a user's energy
_SAMPLE_POINTS = 37  # a length that no other axis is likely to have


def _shell(shell: Any) -> str:
    if not isinstance(shell, str) or shell not in tuple("spdf"):
        raise ValueError(f'The shell is {shell!r}: use "s", "p", "d" or "f", in a field declared as str.')
    return shell


def _cells(cells: Any) -> tuple[tuple[int, ...], ...]:
    try:
        given = np.asarray(cells)
    except (TypeError, ValueError):  # traced, or ragged
        given = np.zeros(0)
    if given.ndim != 2 or given.shape[1] != 3 or not given.size or given.dtype.kind not in "iu":
        raise ValueError(
            f"cells is {cells!r}: give fixed rows of three integers, in lattice vectors, such as [(0, 0, 1)]."
        )
    return tuple(map(tuple, given.tolist()))


class Electrons(abc.ABC):
    """The electrons of one cell, in hartree and bohr. Only what an energy reads is computed."""

    cell: Float[Array, "3 3"]
    positions: Float[Array, "atom 3"]
    _axis: Float[Any, "3"]

    @property
    @abc.abstractmethod
    def nuclear_charges(self) -> Float[Array, " atom"]: ...

    @property
    @abc.abstractmethod
    def _in_spheres(self) -> Float[Array, "component atom"]: ...

    @property
    @abc.abstractmethod
    def _quadrature(self) -> Quadrature: ...

    @abc.abstractmethod
    def _variable(self, part: Part) -> Any: ...

    @property
    def sphere_charges(self) -> Float[Array, " atom"]:
        """Electrons in each sphere, core included."""
        return self._in_spheres[:2].sum(axis=0)

    @property
    def spin_moments(self) -> Float[Array, "atom 3"]:
        """The spin moment in each sphere, in Bohr magnetons. Collinear ones lie along the model's axis."""
        if len(self._in_spheres) == 4:
            return magnetisation(self._in_spheres).T
        return self.moments[:, None] * unit(self._axis)

    @property
    def moments(self) -> Float[Array, " atom"]:
        """The same as signed numbers, or as lengths if they are non-collinear."""
        if len(self._in_spheres) == 4:
            return jnp.sqrt(jnp.sum(self.spin_moments**2, axis=1) + 1e-100)
        return self._in_spheres[0] - self._in_spheres[-1]

    @property
    def density(self) -> Float[Array, "spin point"]:
        """Electrons per bohr^3 at `points`, with the components of `density_at`."""
        return self._quadrature[0]

    @property
    def points(self) -> Float[Array, "point 3"]:
        """Cartesian. Those of a sphere lie about its atom, so a function of them must be periodic."""
        return self._quadrature[1]

    @property
    def weights(self) -> Float[Array, " point"]:
        """The integral of f over the cell is weights @ f(points). Some are slightly negative."""
        return self._quadrature[2]

    def occupation_matrices(self, shell: str) -> Inexact[Array, "atom *spin m m"]:
        """Of all of one l in each sphere, as `State.occupation_matrices`, but for every atom."""
        return reported(self._variable(ShellOfAllAtoms(self._axis, _shell(shell))).packed)

    def density_matrix(
        self, shell: str, other: str | None = None, cells: Any = ((0, 0, 0),)
    ) -> Float[Array, "spin cell atom m atom m"]:
        """The bands' <a m| rho |b m'>, between `shell` on atom a and `other` on atom b, moved by each of `cells`.

        The orbitals are r^l Y_lm, normalised in their spheres. Without spin this is the matrix of one spin.
        """
        values = self._variable(DensityMatrix(_shell(shell) + _shell(other or shell), _cells(cells))).values
        return values * (len(values) / 2)


class OfDensity(Electrons):
    """Those of a density of the cycle."""

    def __init__(self, geometry: Geometry, density: Field, axis: Float[Any, "3"]) -> None:
        self._geometry = geometry
        self._density = density
        self._axis = axis
        self.cell = geometry.crystal.cell
        self.positions = geometry.crystal.positions

    @property
    def nuclear_charges(self) -> Float[Array, " atom"]:
        return self._geometry.nuclear_charges

    @property
    def _in_spheres(self) -> Float[Array, "component atom"]:
        return self._geometry.charges(self._density)[0]

    @cached_property
    def _quadrature(self) -> Quadrature:
        return quadrature(self._geometry, self._density)

    def _variable(self, part: Part) -> Any:
        if part.name not in self._density.terms:
            raise ValueError(
                f"A term reads the {part.name}, which it did not read when this run began. What it reads must "
                "not depend on the number of points, or change during a run: start the run again."
            )
        return self._density.terms[part.name]


def has_read_points(electrons: OfDensity) -> bool:
    """Whether an energy has asked for the density at the points of the quadrature."""
    return "_quadrature" in vars(electrons)


class Sample(Electrons):
    """Arbitrary but fixed numbers in the right shapes. An energy of these shows what it reads, in `parts`, and
    identifies its code. Stored files rely on these very numbers.
    """

    def __init__(self, basis: BasisArrays, components: int, points: int = _SAMPLE_POINTS) -> None:
        self._basis = basis
        self._points = points
        self._components = components
        self._axis = np.array([0.0, 0.6, 0.8])
        self.cell = jnp.asarray(8 * np.eye(3)) + self._numbers(3, 3)
        self.positions = 8 * self._numbers(len(basis.kinds), 3)
        self.parts: dict[str, Part] = {}

    @staticmethod
    def _numbers(*shape: int) -> Float[Array, "..."]:
        """Between 0.1 and 0.9."""
        return jnp.asarray(0.5 + 0.4 * np.sin(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape))

    @property
    def nuclear_charges(self) -> Float[Array, " atom"]:
        return 30 * self._numbers(len(self.positions))

    @property
    def _in_spheres(self) -> Float[Array, "component atom"]:
        return self._numbers(self._components, len(self.positions))

    @property
    def _quadrature(self) -> Quadrature:
        count = self._points
        return self._numbers(self._components, count), 8 * self._numbers(count, 3), self._numbers(count)

    def _variable(self, part: Part) -> Any:
        self.parts[part.name] = part
        blank = part.blank_variables(self._basis, self._components)[part.name]
        return jax.tree.map(lambda x: self._numbers(*x.shape), blank)


class Ones(Sample):
    """Under a trace these are no constants, whose last digits might differ from machine to machine."""

    @staticmethod
    def _numbers(*shape: int) -> Float[Array, "..."]:
        return jnp.ones(shape)
