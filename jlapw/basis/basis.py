"""The discretisation. It fixes the shape of every array. `settings.py` chooses it, and `assembly.py` fills it in."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from jlapw.basis.assembly import assemble
from jlapw.basis.coarse_mesh import CoarseMesh
from jlapw.basis.exchange import ExchangeTables
from jlapw.basis.frames import fields_of_frames, plan_frames
from jlapw.basis.kpoints import warn_of_asymmetric_mesh
from jlapw.basis.layout import Layout, UsedRows
from jlapw.basis.memory import Dimensions
from jlapw.basis.orbits import Symmetry
from jlapw.basis.outline import Arithmetic, describe
from jlapw.basis.plane_waves import KPoints, Waves
from jlapw.basis.representatives import GridOrbits, Stars
from jlapw.basis.settings import Settings, resolve_settings
from jlapw.basis.species import Species
from jlapw.basis.spinors import Spinors
from jlapw.basis.symmetry import Group
from jlapw.numerics.radial_mesh import POINTS
from jlapw.numerics.types import Table
from jlapw.runtime.arguments import is_concrete, require_working_jax
from jlapw.runtime.blas import one_blas_thread
from jlapw.runtime.modules import Module, as_base
from jlapw.system.crystal import Crystal, CrystalArrays, crystal_arrays, given_charge, given_nuclear_charges


class FieldBasis(Module):
    """The tables of densities and potentials. A program that takes only these serves every mesh and band count."""

    reference: CrystalArrays  # the crystal it was built for
    origin: Float[Table, "3"]  # fractional; fields and orbitals are expanded about it
    reduction: Float[Table, "3 3"]  # takes the cell to its shortest vectors
    tables: Species  # stacked over the elements
    kinds: Int[Table, " atom"]  # each atom's element
    labels: UInt8[Table, "atom character"]  # the reference's, for terms that act on the atoms of one label
    k_top: Float[Table, ""]  # q_max of the matching series
    waves: Waves
    symmetry: Symmetry
    stars: Stars | None  # None where the symmetry would save little
    grid_orbits: GridOrbits | None
    used_rows: UsedRows | None  # None where nearly all are
    local_rows: Int[Table, " local"]
    preconditioner_rows: Int[Table, "4 row"]
    gaunt: Float[Table, "lm lm LM"]
    layout: Layout = eqx.field(static=True)
    lmax_potential: int = eqx.field(static=True)
    spinors: Spinors = eqx.field(static=True)
    has_symmetry: bool = eqx.field(static=True)  # beyond time reversal

    @property
    def nspinor(self) -> int:
        """Components of a wave function. In a vector, those of one basis function lie side by side."""
        return 1 if self.spinors == "none" else 2

    def band_spins(self, spin: bool) -> int:
        """The length of the first axis of the bands."""
        return 1 + (spin and self.spinors == "none")

    def capacity(self, spins: int) -> float:
        """Electrons that one state holds, in a model with that many spins."""
        return 2 / max(spins, self.nspinor)

    @property
    def radial_elements(self) -> int:
        """Of the mesh in each sphere."""
        return self.tables.mesh.r.shape[-1] // POINTS

    @property
    def electrons_in_bands(self) -> Float[Array, ""]:
        """`valence_electrons` for traced code, which does not know the elements by name."""
        return jnp.sum((self.tables.z - self.tables.core_electrons)[self.kinds])

    def nuclear_charges(self, crystal: CrystalArrays) -> Float[Array, " atom"]:
        given = given_nuclear_charges(crystal)
        return self.tables.z[self.kinds] if given is None else given

    def lacking_electrons(self, crystal: CrystalArrays) -> Float[Array, ""] | None:
        """How many fewer the crystal has than neutral atoms of its elements. None if no charge is given."""
        if given_nuclear_charges(crystal) is None:
            return given_charge(crystal)
        return crystal.charge - jnp.sum(self.nuclear_charges(crystal) - self.tables.z[self.kinds])

    def species(self, kind: Int[Array, "*atom"]) -> Species:
        """The tables of one element, or of several."""
        return _take(self.tables, kind)


class BasisArrays(FieldBasis):
    """All that compiled code takes of a `Basis`. It names no element or setting, so similar crystals share programs."""

    kpoints: KPoints
    coarse: CoarseMesh | None
    exchange: ExchangeTables | None
    arithmetic: Arithmetic = eqx.field(static=True)
    bands: int = eqx.field(static=True)
    vectors: int = eqx.field(static=True)  # the bands, and a few spare ones

    @property
    def has_kramers_pairs(self) -> bool:
        """At every k: spinors without magnetism, with a centre of inversion or only where k equals -k."""
        return self.spinors == "unpolarised" and self.arithmetic != "complex"

    @property
    def size(self) -> int:
        """The order of H and S."""
        return self.nspinor * (self.kpoints.mask.shape[-1] + self.local_rows.shape[-1])

    @property
    def dtype(self) -> type:
        """Of the vectors."""
        return np.complex128 if self.arithmetic == "complex" or self.nspinor == 2 else np.float64

    def dimensions(self, spins: int) -> Dimensions:
        """What the memory of a run depends on."""
        kpoints, waves = self.kpoints.mask.shape[-2:]
        return Dimensions(
            atoms=self.kinds.shape[-1],
            species=self.tables.z.shape[-1],
            spins=spins,
            kpoints=kpoints,
            waves=waves,
            vectors=self.vectors,
            rows=self.layout.rows.shape[1],
            field_waves=self.waves.mask.shape[-1],
            harmonics=(self.lmax_potential + 1) ** 2,
            real=self.arithmetic != "complex",
            nspinor=self.nspinor,
            qpoints=0 if self.exchange is None else self.exchange.qpoints,
            cosets=1 if self.exchange is None else self.exchange.cosets,
        )


class Basis(BasisArrays):
    """Build one with `Basis.build`. It serves any nearby crystal with the same atoms and symmetry."""

    reference: Crystal
    group: Group  # the operations in use, about the origin
    numbers: Float[Table, " number"]  # of the settings: as a leaf, they change without recompiling
    choices: Settings = eqx.field(static=True)  # the settings, with zeros for those numbers
    operations: int = eqx.field(static=True)  # the order of the space group in use

    @classmethod
    def build(cls, crystal: Crystal, **keywords: Any) -> "Basis":
        """Choose a basis for `crystal`, on the host. Every keyword is optional; lengths are in bohr.

        kpts, kshift: the mesh, and its shift in mesh steps. kspacing: instead of kpts, 2 pi included.
        precision: "fast", "normal" or "high"; sets the defaults of the rest.
        rmt: {symbol: radius}. clearance: the part of each bond that chosen radii leave free.
        rkmax: smallest radius times K_max, or {symbol: radius times K_max that it needs}.
        lmax_apw, lmax_potential, gmax_potential: cutoffs. bands: states at each k and spin.
        lmax_lapw: the highest l whose slope is matched too. If lmax_apw is given, it defaults to that.
        augmentation: "apw+lo" or "lapw". valence: {symbol: ["3d", "4s"]}.
        local_orbitals: {symbol: "spd"}, the channels with a second energy derivative.
        energy_shifts: {symbol: {"d": hartree}}, added to the linearisation energies.
        symmetry: False keeps time reversal alone, where it holds, so that atoms may move freely.
        model: needed for a hybrid, spin-orbit coupling, a core hole, or a field that lowers the symmetry.
        qpts: for a hybrid, a coarser mesh for exact exchange, which divides kpts. It is kpts by default.
        p_half: False leaves out the p1/2 local orbitals that heavy elements get with spin-orbit coupling.

        A label of the crystal may stand wherever a symbol does, and wins over its element.
        """
        _require_buildable(crystal)
        return from_settings(crystal, resolve_settings(crystal, **keywords))

    @classmethod
    def for_frames(cls, crystals: Iterable[Crystal], **keywords: Any) -> list["Basis"]:
        """One basis for each crystal of a data set, with the keywords of `build`. Their energies can be compared.

        Each element has one radius, which fits in every crystal, and one valence; all share the cutoffs. Crystals with
        the same atoms in the same order also share the densest of their meshes and the shapes of their arrays, so they
        compile once. Those keep their symmetry only if all have the same.
        """
        crystals = [] if isinstance(crystals, Crystal) else list(crystals)
        if not crystals:
            raise ValueError("Basis.for_frames needs a list of crystals, with at least one.")
        for crystal in crystals:
            _require_buildable(crystal)
        models = [keywords.pop("model", None)] * len(crystals)
        frames = plan_frames(crystals, models, keywords)
        with one_blas_thread():
            return [jax.device_put(Basis(**fields)) for fields in fields_of_frames(frames)]

    @property
    def settings(self) -> Settings:
        """Every choice. Inside jit its radii and cutoffs are traced."""
        concrete = is_concrete(self.numbers)
        return self.choices.with_numbers(np.asarray(self.numbers).tolist() if concrete else self.numbers)

    @property
    def spinor(self) -> int:
        """The released name of `nspinor`."""
        return self.nspinor

    @property
    def valence_electrons(self) -> int:
        return self.choices.valence_electrons(self.reference)

    def describe(self) -> str:
        """What was chosen, as text."""
        return describe(self.reference, self.settings, self.dimensions(1), str(self.size), self.operations)

    def __repr__(self) -> str:
        s = self.settings
        return f"Basis({self.reference.formula}, {s.precision}, kpts={s.kpts}, rkmax={s.rkmax:g}, size={self.size})"


def _require_buildable(crystal: Crystal) -> None:
    if not isinstance(crystal, Crystal) or not is_concrete(crystal):
        raise ValueError("Basis.build needs a Crystal, outside jit and grad: build it first and pass it in.")
    require_working_jax(crystal.cell, crystal.positions)
    crystal.check()


@one_blas_thread()
def from_settings(crystal: Crystal, settings: Settings) -> Basis:
    warn_of_asymmetric_mesh(crystal, settings.kpts, settings.kshift)
    return jax.device_put(Basis(**assemble(crystal, settings)))


def basis_arrays(basis: BasisArrays) -> BasisArrays:
    return as_base(basis, BasisArrays, reference=crystal_arrays(basis.reference))


@jax.jit  # traced once, and used in many places
def _take(tables: Species, kind: Int[Array, "*atom"]) -> Species:
    return jax.tree.map(lambda table: table[kind], tables)
