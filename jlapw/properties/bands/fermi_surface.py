"""The bands that cross the Fermi level, on a mesh over the whole zone."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jlapw.basis.kpoints import first_images, irreducible_kpoints
from jlapw.cycle.state import State
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.meshes import mesh_size


class FermiSurface(NamedTuple):
    """Each band that crosses the Fermi level is a sheet. In hartree and bohr."""

    energies: Float[np.ndarray, "sheet x y z"]  # at k = (x, y, z) / mesh
    fermi_energy: float
    bands: tuple[int, ...]  # of each sheet, from 0
    spins: tuple[str, ...]  # "up" or "down"; empty words without collinear spin
    reciprocal: Float[np.ndarray, "3 3"]  # rows, with 2 pi

    @property
    def names(self) -> list[str]:
        return [f"band {band}" + f", spin {spin}" * bool(spin) for band, spin in zip(self.bands, self.spins)]


def fermi_surface(state: State, kpts: Sequence[int] | None) -> FermiSurface:
    mesh = mesh_size(state, kpts)
    fermi = float(state.fermi_energy)
    points, _, group = irreducible_kpoints(jax.device_get(state.basis.group), mesh, (0, 0, 0))
    levels = bands_at(state, points, None).energies
    spins, bands = np.nonzero((levels.min(axis=1) < fermi) & (fermi < levels.max(axis=1)))
    if not len(bands):
        raise ValueError(
            f"No band of {state.crystal.formula} crosses the Fermi level on the mesh {mesh}. An insulator has no "
            "Fermi surface; for a semimetal, raise kpts."
        )
    irreducible = np.unique(first_images(group, mesh, (0, 0, 0)), return_inverse=True)[1]
    energies = levels[spins, :, bands][:, irreducible].reshape(-1, *mesh)
    names = tuple(("up", "down")[spin] if len(levels) == 2 else "" for spin in spins)
    reciprocal = 2 * np.pi * np.linalg.inv(np.asarray(state.crystal.cell)).T
    return FermiSurface(energies, fermi, tuple(bands.tolist()), names, reciprocal)
