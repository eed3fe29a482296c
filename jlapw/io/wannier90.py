"""The input of Wannier90, in its units: eV and angstrom. It needs no run of `wannier90.x -pp`."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr, Hartree
from jaxtyping import Complex, Float

from jlapw.bloch.overlaps import Overlaps
from jlapw.bloch.waves import Bloch
from jlapw.cycle.state import State
from jlapw.io.file_sets import require_writable_set, with_ending, write_set
from jlapw.io.wannier90_shells import Shells, cell_and_shells
from jlapw.numerics.advice import warn
from jlapw.properties.bands.meshes import mesh_size
from jlapw.properties.bands.states import BlochStates
from jlapw.properties.topology.berry_phase import require_one_state
from jlapw.properties.topology.wilson_loops import checked_bands
from jlapw.properties.wannier.atomic_orbitals import named_orbitals
from jlapw.properties.wannier.disentanglement import smooth_projections
from jlapw.properties.wannier.wannier_subspace import Subspace, Window, subspaces
from jlapw.system.crystal import Crystal
from jlapw.version import VERSION

_HEADER = f"Written by jlapw {VERSION}\n"
_BLIND = 1e-5  # the least singular value of the projections over the largest, below which they miss a band


class WannierInput(NamedTuple):
    """What was written for one spin."""

    seed: Path  # run `wannier90.x` on this
    bands: tuple[int, ...]  # from 0, as in `state.eigenvalues`
    functions: int
    frozen_window: Window | None  # in hartree, on the scale of the eigenvalues; None if there is none


def wannier_paths(seed: str | Path, spins: int, spinors: bool, overwrite: bool) -> dict[Path, list[Path]]:
    """The files of each spin's seed. It checks that they can be written."""
    endings = ".win", ".eig", ".amn", ".mmn", *[".spn"] * spinors
    seeds = [with_ending(seed, ending) for ending in ([""] if spins == 1 else ["_up", "_down"])]
    paths = {each: [with_ending(each, ending) for ending in endings] for each in seeds}
    require_writable_set([path for own in paths.values() for path in own], overwrite)
    return paths


def shells_of(crystal: Crystal, mesh: tuple[int, ...]) -> tuple[Float[np.ndarray, "3 3"], Shells]:
    """With the cell for which Wannier90 finds them, in angstrom."""
    return cell_and_shells(np.asarray(crystal.cell) * Bohr, mesh)


def checked_window(window: Any) -> Window:
    if np.shape(window) != (2,) or not np.isfinite(window).all() or window[0] >= window[1]:
        raise ValueError(
            "The frozen window takes two energies from the Fermi level: the lower, then the upper."
        )
    return float(window[0]), float(window[1])


def _block(name: str, lines: Sequence[str]) -> str:
    return f"\nbegin {name}\n" + "".join(f"{line}\n" for line in lines) + f"end {name}\n"


def _vector(values: np.ndarray, separator: str = " ") -> str:
    return separator.join(f"{x:.14f}" for x in values)


def _pairs(values: np.ndarray) -> str:
    """One complex number a line."""
    return "%.11f %.11f\n" * values.size % tuple(np.ravel(values).view(float).tolist())


@dataclasses.dataclass
class _Files:
    """The text of one spin's files, piece by piece."""

    states: BlochStates
    spin: int
    subspace: Subspace
    mesh: tuple[int, ...]
    cell: Float[np.ndarray, "3 3"]
    shells: Shells

    def __post_init__(self) -> None:
        self.points = _mesh_points(self.mesh)
        self.overlaps = Overlaps(self.states.spheres[self.spin])
        self.ends = np.round(self.points * self.mesh).astype(int)[:, None] + self.shells.steps
        self.neighbours = np.ravel_multi_index(tuple(self.ends.T), self.mesh, mode="wrap").T
        self.levels = self.states.solve(self.points)[self.spin][:, self.subspace.bands]
        self.sizes = f"{len(self.subspace.bands)} {len(self.points)}"

    def _at(self, point: np.ndarray) -> Bloch:
        return self.states.at(self.spin, point).of_bands(self.subspace.bands)

    def win(self) -> Iterator[str]:
        state = self.states.state
        spheres = self.states.spheres[0]
        bands, trials, _, frozen, _ = self.subspace
        spinors = state.basis.nspinor == 2
        keywords: dict[str, Any] = {"num_wann": len(trials), "num_bands": len(bands)}
        keywords |= {"spinors": "true", "spn_formatted": "true"} if spinors else {}
        keywords["fermi_energy"] = f"{float(state.fermi_energy) * Hartree:.8f}"
        if frozen:
            keywords |= {f"dis_froz_{end}": f"{x * Hartree:.8f}" for end, x in zip(("min", "max"), frozen)}
            keywords["dis_num_iter"] = (
                "0  ! the .amn file holds a disentangled subspace, which iterations make worse"
            )
        elif len(bands) > len(trials):
            keywords |= {"dis_num_iter": 2000, "dis_conv_tol": "1e-8"}
        keywords["num_iter"] = 2000
        if len(bands) > len(trials) and min(trial.l for trial in trials) >= 0:
            keywords["num_iter"] = (
                "8  ! many more would mix the atomic orbitals into hybrids, off their atoms"
            )
        keywords |= {"conv_tol": "1e-8", "conv_window": 5, "num_print_cycles": 20}
        keywords |= {"guiding_centres": "true", "write_hr": "true", "write_xyz": "true"}
        keywords |= {
            "mp_grid": " ".join(map(str, self.mesh)),
            "shell_list": " ".join(map(str, self.shells.numbers)),
            "search_shells": max(self.shells.numbers),
            "kmesh_tol": f"{self.shells.tolerance:.6e}",
        }
        yield f"! {_HEADER}! The .amn and .mmn files rest on the projections, the mesh and its shells below.\n"
        yield from (f"{name} = {value}\n" for name, value in keywords.items())
        names = [
            f"f={_vector(t.centre, ',')}:l={t.l},mr={t.mr}" + f"({'ud'[t.spin]})" * spinors for t in trials
        ]
        atoms = [f"{symbol} {_vector(x)}" for symbol, x in zip(state.crystal.symbols, spheres.fractional)]
        yield _block("projections", names)
        yield _block("unit_cell_cart", ["ang", *map(_vector, self.cell)])
        yield _block("atoms_frac", atoms)
        yield _block("kpoints", list(map(_vector, self.points)))

    def eig(self) -> Iterator[str]:
        levels = self.levels * Hartree
        for (k, band), level in np.ndenumerate(levels):
            yield f"{band + 1:5d} {k + 1:7d} {level:19.12f}\n"

    @cached_property
    def _overlaps(self) -> Complex[np.ndarray, "k neighbour band band"]:
        """Half of them follow from M(k + b, -b) = M(k, b)^H."""
        steps = self.shells.steps.tolist()
        count = len(self.subspace.bands)
        matrices = np.empty((*self.neighbours.shape, count, count), complex)
        opposite = [steps.index([-n for n in step]) for step in steps]
        for k, point in enumerate(self.points):
            left = self._at(point)
            for b, back in enumerate(opposite):
                if b < back:
                    matrices[k, b] = self.overlaps(left, self._at(self.ends[k, b] / self.mesh))
                    matrices[self.neighbours[k, b], back] = matrices[k, b].conj().T
        return matrices

    def amn(self) -> Iterator[str]:
        _, trials, project, frozen, shares = self.subspace
        matrices = np.array([project(self._at(point)) for point in self.points])
        if frozen and shares is not None:
            links = self._overlaps, self.neighbours, self.shells.weights / Bohr**2
            matrices = smooth_projections(matrices, *links, self.levels, shares, frozen)
        if blind := np.sum(np.linalg.matrix_rank(matrices, rtol=_BLIND) < len(trials)):
            warn(
                f"The projections miss a band at {blind} of the {len(self.points)} k-points, so Wannier90 may not find "
                "localised functions. Choose other bands or projections; topological bands have none of their own."
            )
        yield f"{_HEADER}{self.sizes} {len(trials)}\n"
        for (k, function, band), x in np.ndenumerate(matrices.mT):
            yield f"{band + 1} {function + 1} {k + 1} {x.real:.11f} {x.imag:.11f}\n"

    def mmn(self) -> Iterator[str]:
        """Each block names k, then the point k' and the vector G with k + b = k' + G. The left band runs fastest."""
        yield f"{_HEADER}{self.sizes} {len(self.shells.steps)}\n"
        for (k, b), other in np.ndenumerate(self.neighbours):
            yield f"{k + 1} {other + 1} {' '.join(map(str, self.ends[k, b] // self.mesh))}\n"
            yield _pairs(self._overlaps[k, b].T)

    def spn(self) -> Iterator[str]:
        """The upper triangle, column by column, with x, y and z for each element."""
        yield f"{_HEADER}{self.sizes}\n"
        columns, rows = np.tril_indices(len(self.subspace.bands))
        yield from (_pairs(self.overlaps.spin(self._at(point))[:, rows, columns].T) for point in self.points)


def _mesh_points(mesh: tuple[int, ...]) -> Float[np.ndarray, "k 3"]:
    return np.indices(mesh).reshape(3, -1).T / mesh


def write_wannier90(
    seed: str | Path,
    state: State,
    kpts: Sequence[int] | None = None,
    bands: Sequence[int] | None = None,
    projections: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    frozen_window: Sequence[float] | None = None,
    overwrite: bool = False,
) -> list[WannierInput]:
    """Writes all that `wannier90.x` needs: seed.win, .eig, .amn and .mmn, and for spinors .spn.

    seed: such as "folder/si". The folder is made if need be. Collinear spins get seed_up and seed_down.
    kpts: a mesh that holds Gamma; by default of the state's size.
    bands: indices from 0, as in `state.eigenvalues`. By default an insulator's valence bands, or those that the
        projections need. Semicore bands are left out.
    projections: atomic orbitals, as in ["Fe:s,p,d", "O:p"] or {"Si": "sp3"}. By default a group of bands that gaps
        set apart gets one function for each band, and entangled bands get the outer shells of every atom.
    frozen_window: the lowest and the highest energy that disentanglement keeps exact, in hartree from the Fermi level.
        By default it holds the states that the projections describe, up to 2 eV above the Fermi level or the gap.

    Returns, for each spin, the `seed`, `bands`, number of `functions` and `frozen_window` that were written.
    """
    require_one_state(state, "write_wannier90")
    mesh = mesh_size(state, kpts)
    chosen = None if bands is None else checked_bands(state, bands)
    orbitals = None if projections is None else named_orbitals(state.crystal, projections)
    frozen = None
    if frozen_window is not None:
        low, high = np.array(checked_window(frozen_window)) + float(state.fermi_energy)
        frozen = float(low), float(high)
    paths = wannier_paths(seed, state.basis.band_spins(state.model.spin), state.basis.nspinor == 2, overwrite)
    cell, shells = shells_of(state.crystal, mesh)

    states, found = subspaces(state, _mesh_points(mesh), chosen, orbitals, frozen)
    texts: dict[Path, Iterator[str]] = {}
    written = []
    for spin, (name, subspace) in enumerate(zip(paths, found)):
        if subspace is None:
            warn(f"{name.name} has no valence band, and gets no files.")
            continue
        files = _Files(states, spin, subspace, mesh, cell, shells)
        texts |= {path: getattr(files, path.suffix[1:])() for path in paths[name]}
        used = tuple(subspace.bands.tolist())
        written.append(WannierInput(name, used, len(subspace.trials), subspace.frozen))
    write_set(texts, overwrite)
    return written
