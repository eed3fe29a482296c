"""Atomic orbitals by name, and their overlaps with Bloch states. Each is confined to its atom's sphere."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jlapw.atom.elements import Shell, atomic_number
from jlapw.atom.free_atom import free_atom
from jlapw.bloch.waves import Bloch, Spheres
from jlapw.numerics.radial_mesh import interpolation_matrix
from jlapw.system.crystal import Crystal, atom_keys, unknown_key

# The orbitals of each of Wannier90's l, in the order of its mr: m = 0, 1, -1, 2, -2, 3, -3.
_NAMES = (
    ["s"],
    ["pz", "px", "py"],
    ["dz2", "dxz", "dyz", "dx2-y2", "dxy"],
    ["fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"],
)
# Its hybrids have a negative l. The columns are s, y, z and x.
_HYBRIDS = {
    -2: np.array([[2**0.5, 3**0.5, 0, -1], [2**0.5, -(3**0.5), 0, -1], [2**0.5, 0, 0, 2]]) / 6**0.5,
    -3: np.array([[1, 1, 1, 1], [1, -1, -1, 1], [1, 1, -1, -1], [1, -1, 1, -1]]) / 2,
}
_SETS = {name: [(l, mr)] for l, names in enumerate(_NAMES) for mr, name in enumerate(names, 1)}
_SETS |= {letter: [(l, mr) for mr in range(1, 2 * l + 2)] for l, letter in enumerate("spdf")}
_SETS |= {f"sp{-l}": [(l, mr) for mr in range(1, 2 - l)] for l in _HYBRIDS}
_SETS |= {"t2g": [(2, 2), (2, 3), (2, 5)], "eg": [(2, 1), (2, 4)]}
_NOBLE_GASES = np.array([2, 10, 18, 36, 54, 86, 118])
_EXAMPLE = 'as in ["Fe:s,p,d", "O:p"] or {"Fe": "spd"}'


class Orbital(NamedTuple):
    atom: int
    l: int  # these two as Wannier90 counts them
    mr: int

    @property
    def harmonics(self) -> Float[np.ndarray, "16"]:
        if self.l < 0:
            return np.pad(_HYBRIDS[self.l][self.mr - 1], (0, 12))
        return np.eye(16)[self.l * (self.l + 1) + self.mr // 2 * (-1) ** self.mr]


def outer_shells(symbol: str) -> list[Shell]:
    """Those that take part in bonds, whether the free atom fills them or not. Any other shell is core or semicore."""
    z = atomic_number(symbol)
    period = 1 + int(np.searchsorted(_NOBLE_GASES, z))
    has = True, period > 1, period > 3 and z <= _NOBLE_GASES[period - 1] - 6, 57 <= z <= 70 or z >= 89
    return [Shell(period - max(l - 1, 0), l) for l in range(4) if has[l]]


def shell_orbitals(atom: int, l: int) -> list[Orbital]:
    return [Orbital(atom, *each) for each in _SETS["spdf"[l]]]


def _named(word: str) -> list[tuple[int, int]]:
    """A principal quantum number may stand in front, as in 3d."""
    name = re.sub(r"^\d", "", word.lower())
    if name in _SETS:
        return _SETS[name]
    if re.fullmatch("[spdf]+", name):
        return [each for letter in name for each in _SETS[letter]]
    raise ValueError(
        f"projections has the unknown orbital {word!r}: use {', '.join(sorted(_SETS, key=len))}."
    )


def named_orbitals(crystal: Crystal, projections: Any) -> list[Orbital]:
    """Atom by atom. A label wins over its element."""
    if isinstance(projections, Mapping):
        lists = ([names] if isinstance(names, str) else np.ravel(names) for names in projections.values())
        projections = [f"{key}:{','.join(map(str, names))}" for key, names in zip(projections, lists)]
    entries = [projections] if isinstance(projections, str) else projections
    if not isinstance(entries, Sequence) or not entries or not all(isinstance(each, str) for each in entries):
        raise ValueError(f"projections is {projections!r}: name atoms and orbitals, {_EXAMPLE}.")
    table: dict[str, list[tuple[int, int]]] = {}
    for entry in entries:
        key, *words = re.findall(r"[^\s:;,]+", entry) or [""]
        if not words:
            raise ValueError(f"projections has {entry!r}: name an atom and its orbitals, {_EXAMPLE}.")
        if key not in crystal.symbols + crystal.labels:
            raise unknown_key(crystal, "projections", key)
        table.setdefault(key, []).extend(each for word in words for each in _named(word))
    for key, named in table.items():
        if np.linalg.matrix_rank([Orbital(0, *each).harmonics for each in named]) < len(named):
            raise ValueError(f"The projections of {key} are not independent: name each orbital once.")
    keys = atom_keys(crystal, table)
    return [Orbital(atom, *each) for atom, key in enumerate(keys) for each in table.get(key, ())]


def _rows(spheres: Spheres, l: int) -> tuple[Int[np.ndarray, " f"], Int[np.ndarray, "f m"]]:
    """The radial functions of one l, and their rows."""
    rows = np.flatnonzero(spheres.l[spheres.rows[0]] == l).reshape(-1, 2 * l + 1)
    return spheres.rows[0, rows[:, 0]], rows


def _weighted(spheres: Spheres, atom: int, l: int) -> Float[np.ndarray, "spinor f r"]:
    """The radial functions times the root of the weights, so that a dot product is an integral."""
    return spheres.radial[:, atom, 0][:, _rows(spheres, l)[0]] * np.sqrt(spheres.weights[atom])


def shell_weights(
    spheres: Spheres, blochs: Sequence[Bloch], atom: int, symbol: str, shell: Shell
) -> Float[np.ndarray, " band"]:
    """The mean weight of each band on a shell of the free atom; 0 if that is empty."""
    free = free_atom(symbol)
    large = next((each.large for each in free.orbitals if each.shell == shell), None)
    if large is None:
        return np.zeros(blochs[0].spheres.shape[-1])
    confined = interpolation_matrix(free.mesh.r, spheres.r[atom]) @ large * np.sqrt(spheres.weights[atom])
    overlaps = _weighted(spheres, atom, shell.l) @ confined / np.linalg.norm(confined)
    rows = _rows(spheres, shell.l)[1]
    amplitudes = [np.einsum("sf,sfmb->smb", overlaps, each.spheres[:, atom, rows]) for each in blochs]
    return np.sum(np.abs(amplitudes) ** 2, axis=(1, 2)).mean(axis=0)


class Projector:
    """Each orbital gets the radial function that describes the bands of `samples` best: their natural orbital.

    So it needs no width, and a shell that the free atom leaves empty is as good as any. Spinors get each orbital
    twice, up and then down in the frame of its sphere.
    """

    def __init__(
        self,
        spheres: Spheres,
        orbitals: Sequence[Orbital],
        samples: Sequence[Bloch],
        sites: Int[np.ndarray, " atom"],
    ) -> None:
        """Atoms with the same `sites` are equivalent, and share their radial functions."""
        spinors = len(spheres.radial)
        function, lm = spheres.rows
        # The overlap of each row with the natural orbital of its l.
        radial = np.zeros((spinors, len(sites), len(lm)))
        for site in {sites[orbital.atom] for orbital in orbitals}:
            atoms = np.flatnonzero(sites == site)
            for l in range(4):
                rows = _rows(spheres, l)[1]
                weighted = _weighted(spheres, atoms[0], l)
                parts = (each.spheres[:, atoms][:, :, rows] for each in samples)
                density = sum(np.einsum("safmb,sagmb->sfg", part.conj(), part).real for part in parts)
                natural = np.linalg.eigh(weighted.mT @ density @ weighted)[1][..., -1:]
                overlaps = weighted @ (natural * np.sign(natural[:, -1:]))  # positive at the surface
                radial[:, atoms[:, None, None], rows] = overlaps[:, None]
        self._atoms = [orbital.atom for orbital in orbitals]
        harmonics = np.array([orbital.harmonics for orbital in orbitals])
        self._trials = radial[:, self._atoms] * harmonics[:, np.minimum(lm, 15)]
        large = spheres.radial[:, :, 0]
        overlap = ((large * spheres.weights[:, None]) @ large.mT)[..., function[:, None], function]
        self._overlap = overlap * (lm[:, None] == lm)

    def __call__(self, bloch: Bloch) -> Complex[np.ndarray, "band function"]:
        """<psi_n| g_j>."""
        amplitudes = np.einsum("sjr,sjrb->bjs", self._trials, bloch.spheres[:, self._atoms])
        return amplitudes.reshape(len(amplitudes), -1).conj()

    def shares(self, bloch: Bloch) -> Float[np.ndarray, " band"]:
        """The part of each state's charge in the spheres that these orbitals hold."""
        inside = np.sum((bloch.spheres.conj() * (self._overlap @ bloch.spheres)).real, axis=(0, 1, 2))
        return np.sum(abs(self(bloch)) ** 2, axis=1) / inside
