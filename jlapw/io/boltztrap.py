"""BoltzTraP2's generic input, seed.structure and seed.energy, in bohr and rydberg.

It finds the symmetry from the elements and positions alone, and always adds time reversal. Where moments, labels or an
axis lower the symmetry, empty sites named X lower it in the file too.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr
from jaxtyping import Float

from jlapw.basis.kpoints import irreducible_kpoints
from jlapw.basis.symmetry import Group
from jlapw.cycle.state import State
from jlapw.io.file_sets import require_writable_set, with_ending, write_set
from jlapw.io.readers.lattices import call_spglib
from jlapw.numerics.advice import warn
from jlapw.properties.bands.band_structure import bands_at
from jlapw.properties.bands.meshes import mesh_size
from jlapw.properties.bands.states import checked_count
from jlapw.properties.topology.berry_phase import require_one_state

_TOLERANCE = 1e-4  # angstrom: BoltzTraP2's
_RYDBERG = 0.5  # hartree
_EVEN = 1e-5  # hartree, between the bands at k and at -k
_GENERAL_POINTS = np.array([[0.0712, 0.1637, 0.2903], [0.3541, 0.0379, 0.1291], [0.1873, 0.4127, 0.0533]])


def boltztrap_paths(seed: str | Path, overwrite: bool) -> list[Path]:
    """Checks that they can be written. BoltzTraP2 reads a folder, and takes the first crystal in it."""
    paths = [with_ending(seed, ending) for ending in (".structure", ".energy")]
    require_writable_set(paths, overwrite)
    if others := set(paths[0].parent.glob("*.structure")) - {paths[0]}:
        warn(f"BoltzTraP2 may read {min(others)} in place of {paths[0]}: give each a folder of its own.")
    return paths


def _sites(state: State, group: Group) -> tuple[list[str], Float[np.ndarray, "site 3"]]:
    """The atoms, and the orbit of a general point under `group` if they alone have more symmetry."""
    cell = np.asarray(state.crystal.cell)
    wanted = len(group.k_rotations)
    atoms = np.asarray(state.crystal.positions) @ np.linalg.inv(cell)
    orbits = (group.rotations @ point + group.translations for point in _GENERAL_POINTS)
    for empty in np.zeros((0, 3)), *orbits:
        symbols = [*state.crystal.symbols, *"X" * len(empty)]
        fractional = np.vstack([atoms, empty % 1])
        structure = cell * Bohr, fractional, [atomic_numbers[symbol] for symbol in symbols]
        found = call_spglib("get_symmetry", structure, symprec=_TOLERANCE)
        if found and len(Group(found["rotations"], found["translations"]).k_rotations) == wanted:
            return symbols, fractional @ cell
    raise ValueError("BoltzTraP2 would not find this state's symmetry: run it again with symmetry=False.")


def _require_even_bands(state: State, count: int) -> None:
    """Where no symmetry says so. Without spin-orbit coupling, moments in one plane still have e(-k) = e(k)."""
    levels = bands_at(state, np.outer([1, -1], _GENERAL_POINTS[0]), count).energies
    if abs(levels[:, 0] - levels[:, 1]).max() > _EVEN:
        raise ValueError(
            "The bands of this magnet differ at k and -k, which BoltzTraP2 cannot represent. "
            "Use write_wannier90, and BoltzWann in postw90.x."
        )


def _row(values: np.ndarray) -> str:
    return " ".join(f"{x:.12f}" for x in values)


def _structure(state: State, group: Group) -> list[str]:
    symbols, positions = _sites(state, group)
    sites = [f"{symbol} {_row(position)}" for symbol, position in zip(symbols, positions)]
    lines = state.crystal.formula, *map(_row, np.asarray(state.crystal.cell)), len(sites), *sites
    return [f"{line}\n" for line in lines]


def _energies(state: State, points: np.ndarray, levels: Float[np.ndarray, "spin k band"]) -> Iterator[str]:
    yield f"{state.crystal.formula}\n{len(points)} {len(levels)} {float(state.fermi_energy) / _RYDBERG:.12f}\n"
    for spin in levels / _RYDBERG:
        for point, own in zip(points, spin):
            yield f"{_row(point)} {len(own)}\n" + "".join(f"{level:.12f}\n" for level in own)


def write_boltztrap(
    seed: str | Path,
    state: State,
    kpts: Sequence[int] | None = None,
    bands: int | None = None,
    *,
    overwrite: bool = False,
) -> list[Path]:
    """Writes seed.structure and seed.energy for `btp2 interpolate`, which takes their folder. Returns their paths.

    seed: such as "folder/si". The folder is made if need be.
    kpts: a mesh that holds Gamma; by default of the state's size. Transport needs a much finer one than the energy.
    bands: how many, from the lowest; by default the state's.
    """
    require_one_state(state, "write_boltztrap")
    mesh = mesh_size(state, kpts)
    count = checked_count(state, bands)
    paths = boltztrap_paths(seed, overwrite)
    own = jax.device_get(state.basis.group).about(-np.asarray(state.basis.origin))
    group = own._replace(signs=None)
    structure = _structure(state, group)

    # One point of each star of the whole group, also where that takes the mesh to other points.
    points = irreducible_kpoints(group, mesh, (0, 0, 0))[0]
    images = np.round(points @ group.k_rotations * np.lcm.reduce(mesh)).astype(int) % np.lcm.reduce(mesh)
    stars = np.array([min(map(tuple, star)) for star in images.swapaxes(0, 1).tolist()])
    points = points[np.sort(np.unique(stars, axis=0, return_index=True)[1])]

    if len(own.k_rotations) < len(group.k_rotations):
        _require_even_bands(state, count)
    levels = bands_at(state, points, count + count % state.basis.nspinor).energies
    if levels[..., -1].min() < float(state.fermi_energy):
        raise ValueError("These bands do not reach the Fermi level: raise bands.")
    if state.basis.nspinor == 2:  # a file of one spin would put two electrons into each
        levels = np.concatenate([levels[..., ::2], levels[..., 1::2]])
    write_set(dict(zip(paths, (structure, _energies(state, points, levels)))), overwrite)
    return paths
