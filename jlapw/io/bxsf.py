"""Fermi surfaces in XCrySDen's BXSF format, in eV and 1/angstrom with 2 pi."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree

from jlapw.cycle.state import State
from jlapw.io.file_sets import require_writable_set, write_set
from jlapw.properties.bands.fermi_surface import FermiSurface, fermi_surface
from jlapw.properties.topology.berry_phase import require_one_state


def _lines(surface: FermiSurface) -> Iterator[str]:
    """The grid repeats its first point at the end of each axis, and the last axis runs fastest."""
    grids = np.pad(surface.energies, ((0, 0), (0, 1), (0, 1), (0, 1)), mode="wrap") * Hartree
    yield "BEGIN_INFO"
    yield from (f"  # sheet {index}: {name}" for index, name in enumerate(surface.names, 1))
    yield from (f"  Fermi Energy: {surface.fermi_energy * Hartree:.8f}", "END_INFO", "")
    yield from ("BEGIN_BLOCK_BANDGRID_3D", "jlapw", "BEGIN_BANDGRID_3D_fermi", str(len(grids)))
    yield " ".join(map(str, grids.shape[1:]))
    yield from (" ".join(f"{x:.10f}" for x in row) for row in (np.zeros(3), *surface.reciprocal / Bohr))
    for index, grid in enumerate(grids, 1):
        yield f"BAND: {index}"
        yield from (" ".join(f"{x:.6f}" for x in row) for row in grid.reshape(-1, grid.shape[-1]))
    yield from ("END_BANDGRID_3D", "END_BLOCK_BANDGRID_3D")


def require_bxsf_path(path: str | Path, overwrite: bool) -> Path:
    if Path(path).suffix.lower() != ".bxsf":
        raise ValueError(
            f"{path} is no name for a Fermi surface: end it in .bxsf. For a picture, use plot (--plot)."
        )
    require_writable_set([Path(path)], overwrite)
    return Path(path)


def write_fermi_surface(
    path: str | Path, state: State, kpts: Sequence[int] | None = None, *, overwrite: bool = False
) -> FermiSurface:
    """Writes the bands that cross the Fermi level to a .bxsf file, those of spin up before those of spin down.

    kpts: a mesh that holds Gamma; by default of the state's size.

    Returns them as `energies` [sheet, x, y, z], with `fermi_energy`, `bands` and `spins`. `plot` draws the result.
    """
    path = require_bxsf_path(path, overwrite)
    surface = fermi_surface(require_one_state(state, "write_fermi_surface"), kpts)
    write_set({path: (f"{line}\n" for line in _lines(surface))}, overwrite)
    return surface
