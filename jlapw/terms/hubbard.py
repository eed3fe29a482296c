"""DFT+U, rotationally invariant, in the fully localised limit: Liechtenstein et al., Phys. Rev. B 52, R5467 (1995).

The occupation matrix is the sphere's density matrix for one l, over all its radial functions. With its Pauli
components n^mu = Tr_spin(sigma^mu n), N = Tr n^0, m = Tr n^i, and the matrices G_kq of Gaunt's integrals,

    E = sum_kq 4 pi F_k / (2k + 1) [(Tr G n^0)^2 / 2 - sum_mu Tr(G n^mu G n^mu) / 4]
        - U N (N - 1) / 2 + J (N^2 - 2 N + m^2) / 4
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from ase.data import atomic_numbers
from jaxtyping import Array, Bool, Float, Int

from jlapw.basis.basis import Basis, BasisArrays
from jlapw.density.atomic import Before, Moments
from jlapw.density.shells import HUBBARD, Occupations, block
from jlapw.numerics.advice import warn
from jlapw.numerics.harmonics import degrees, gaunt
from jlapw.numerics.types import Scalar
from jlapw.potential.field import Field
from jlapw.potential.geometry import Geometry
from jlapw.potential.term import ShellTerm, Terms, Variables
from jlapw.runtime.arguments import inside_jit, is_concrete
from jlapw.runtime.modules import changed
from jlapw.system.crystal import Crystal, atom_keys, require_same_keys, unknown_key
from jlapw.system.hubbard import Hubbard
from jlapw.system.model import Model, spin_axis
from jlapw.system.sites import label_codes
from jlapw.terms.shell import Shell

# F_2, F_4 and F_6 over J, from the atomic ratios F_4 / F_2 = 0.625 (d), and 0.668 and F_6 / F_2 = 0.494 (f).
_SLATER: Any = (
    [],
    [5.0],
    np.array([1, 0.625]) * 14 / 1.625,
    np.array([1, 0.668, 0.494]) * 6435 / (286 + 195 * 0.668 + 250 * 0.494),
)


def _interaction(l: int, u: Scalar, j: Scalar) -> tuple[Float[np.ndarray, "m m kq"], Float[Array, " kq"]]:
    """G_kq and 4 pi F_k / (2k + 1), for even k up to 2l. F_0 is U."""
    k = degrees(2 * l)
    even = np.flatnonzero(k % 2 == 0)
    coupling = gaunt(l, 2 * l)[block(l), block(l)][..., even]
    slater = u * (k == 0) + j * np.append(0, _SLATER[l])[k // 2]
    return coupling, slater[even] * 4 * np.pi / (2 * k[even] + 1)


class HubbardTerm(Shell, ShellTerm):
    parameters: Hubbard
    all_keys: tuple[str, ...] = eqx.field(static=True, default=())  # of the model
    groups: ClassVar = {"hubbard": ("shell", "u", "j", "occupations", "imaginary_occupations")}
    lacks: ClassVar = {"force theorem": "With U the orbital moment acts back on the potential: {cure}."}

    @classmethod
    def of(cls, model: Model) -> Terms:
        keys = tuple(model.hubbard)
        return tuple(cls(key, spin_axis(model), model.hubbard[key], keys) for key in keys)

    @property
    def l(self) -> int:
        return self.parameters.l

    @property
    def name(self) -> str:
        return HUBBARD + self.key

    @property
    def splitting(self) -> Scalar:
        return self.parameters.u - self.parameters.j

    def atoms(self, crystal: Crystal) -> Bool[np.ndarray, " atom"]:
        return np.array(atom_keys(crystal, self.all_keys)) == self.key

    def starting_from(self, model: Model, matrices: Any) -> Model:
        parameters = changed(self.parameters, occupations=matrices)
        return changed(model, hubbard=model.hubbard | {self.key: parameters})

    def repeated(self, model: Model, old: Crystal, new: Crystal, source: Int[np.ndarray, " atom"]) -> Model:
        if (given := self.parameters.occupations) is None:
            return model
        mine = self.atoms(old)
        return self.starting_from(model, np.asarray(given)[(np.cumsum(mine) - 1)[source[mine[source]]]])

    def atom_values(self, crystal: Crystal) -> list[Any]:
        mine = self.atoms(crystal)
        if (given := self.parameters.occupations) is None or not mine.any():
            return []
        rows = np.asarray(given).reshape(len(given), -1)
        values = mine[:, None] * rows[np.clip(np.cumsum(mine) - 1, 0, len(rows) - 1)]
        return [values.real, values.imag]

    def _is_mine(self, basis: BasisArrays) -> Float[Array, "atom 1 1 1"]:
        """An element leaves out those of its atoms whose labels have a U of their own."""

        def labelled(labels: list[str]) -> Array:
            return (basis.labels[:, None] == label_codes(labels)).all(axis=2).any(axis=1)

        if self.key in atomic_numbers:
            mine = basis.tables.z[basis.kinds] == atomic_numbers[self.key]
            if labels := [key for key in self.all_keys if key not in atomic_numbers]:
                mine &= ~labelled(labels)
        else:
            mine = labelled([self.key])
        return 1.0 * mine[:, None, None, None]

    def energy(self, geometry: Geometry, density: Field) -> Scalar:
        """The module's E, summed over the atoms."""
        u = self.parameters.u
        j = self.parameters.j
        n = density.terms[self.name].matrices
        coupling, slater = _interaction(self.l, u, j)

        products = jnp.einsum("mnq,aunp->auqmp", coupling, n)  # G n^mu
        direct = jnp.trace(products[:, 0], axis1=2, axis2=3).real ** 2 / 2
        exchange = jnp.sum(products * products.swapaxes(3, 4), axis=(1, 3, 4)).real / 4

        traces = jnp.trace(n, axis1=2, axis2=3).real  # N, then m
        count = traces[:, 0]
        counted_twice = u * count * (count - 1) / 2 - j * (jnp.sum(traces**2, axis=1) - 2 * count) / 4
        return jnp.sum((direct - exchange) @ slater - counted_twice)

    def start(self, geometry: Geometry, moments: Moments, earlier: Before | None) -> Variables:
        if self.parameters.occupations is None:
            return super().start(geometry, moments, earlier)
        given = Occupations.on_atoms(self.parameters.occupations, self._is_mine(geometry.basis))
        return {self.name: given.symmetrised(geometry.basis)}

    def require(self, crystal: Crystal, model: Model, basis: Basis) -> None:
        if self.key not in crystal.symbols + crystal.labels:
            raise unknown_key(crystal, "hubbard", self.key)
        require_same_keys(crystal, basis.reference, self.all_keys, "U")
        mine = self.atoms(crystal)
        for kind in np.unique(basis.choices.kinds(basis.reference)[mine]):
            valence = basis.choices.elements[kind].valence
            if len(shells := [str(shell) for shell in valence if shell.l == self.l]) > 1:
                raise ValueError(
                    f"U would act on both {' and '.join(shells)} of {self.key}: leave {shells[0]} out of "
                    "Basis.build(valence=)."
                )
        if self.parameters.occupations is not None:
            _require_start(self, mine, model, basis)

    def place_in_file(self, name: str) -> tuple[str, ...]:
        return "hubbard", self.key

    @classmethod
    def record(cls, model: Model) -> dict[str, Any]:
        """A group for each element or label."""
        groups = {key: _record(each) for key, each in model.hubbard.items()}
        return {"hubbard": groups} if groups else {}

    @classmethod
    def keywords(cls, record: dict[str, Any]) -> dict[str, Any]:
        return {"hubbard": {key: _from_record(each) for key, each in record.get("hubbard", {}).items()}}


def _require_start(term: HubbardTerm, mine: Bool[np.ndarray, " atom"], model: Model, basis: Basis) -> None:
    key = term.key
    given = term.parameters.occupations
    size = 2 * term.l + 1
    if not mine.any():
        raise ValueError(f"Every atom of {key} has a U under its label: give the occupations there.")
    shape = (int(mine.sum()), *((model.spins, size, size) if basis.nspinor == 1 else (2 * size, 2 * size)))
    if given.shape != shape:
        raise ValueError(f"The occupations of {key} have the shape {given.shape}: give {shape}.")
    if inside_jit() or not is_concrete((given, basis)):
        return
    start = Occupations.on_atoms(given, mine[:, None, None, None])
    if not abs(start.symmetrised(basis).packed - start.packed).max() < 1e-2:
        raise ValueError(
            f"The occupations of {key} are not Hermitian, or break the symmetry of the basis: "
            "correct them, or build it with symmetry=False."
        )
    if basis.spinors == "axial" and is_concrete(model.axis):
        spin = np.trace(np.asarray(start.packed)[:, 1:], axis1=2, axis2=3)
        axis = np.asarray(term.axis) / np.linalg.norm(np.asarray(term.axis))
        if (np.linalg.norm(np.cross(spin, axis), axis=1) > 0.1 + 0.3 * abs(spin @ axis)).any():
            warn(
                f"The spin of the occupations of {key} does not lie along the axis, so the run may end in a higher "
                "state. Leave them out: those of an `initial` state are turned to a new axis."
            )


def _record(hubbard: Hubbard) -> dict[str, Any]:
    record: dict[str, Any] = {"shell": hubbard.shell, "u": float(hubbard.u), "j": float(hubbard.j)}
    if hubbard.occupations is not None:
        matrices = np.asarray(hubbard.occupations)
        record["occupations"] = matrices.real
        if np.iscomplexobj(matrices):
            record["imaginary_occupations"] = matrices.imag
    return record


def _from_record(record: dict[str, Any]) -> Hubbard:
    matrices = record.get("occupations")
    if "imaginary_occupations" in record:
        matrices = np.stack([record["occupations"], record["imaginary_occupations"]], axis=-1)
        matrices = np.ascontiguousarray(matrices, float).view(complex)[..., 0]
    return Hubbard(record["shell"], record["u"], record["j"], matrices)
