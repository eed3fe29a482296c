"""Symmetry operations from their x,y,z form or from the name of a space group."""

import re
from typing import NamedTuple

import gemmi
import numpy as np
from jaxtyping import Bool, Float

from .checks import check_atom_count
from .fields import parse_coordinate
from .lattices import Matrices, Matrix, Vector, wrapped

MAX_OPERATIONS = 20_000  # Fm-3m has 192, and 12,288 in a 4 x 4 x 4 supercell
SAME_IMAGE_DISTANCE = 0.02  # angstrom; symmetry images this close are one atom on a special position

_TERM = r"(?:(?:[\d./]+\*?)?[xyz](?:/[1-9]\d?)?|[\d./]+)"
_COMPONENT = re.compile(rf"[+-]?{_TERM}(?:[+-]{_TERM})*")
_ICSD_SETTINGS = {"s": ":1", "z": ":2", "h": ":h", "r": ":r"}


class Operations(NamedTuple):
    """On fractional coordinates. A reversal is -1 where the operation also reverses time."""

    rotations: Float[np.ndarray, "op 3 3"]
    translations: Float[np.ndarray, "op 3"]
    reversals: Float[np.ndarray, " op"]

    def orbit(self, site: Vector, cell: Matrix) -> list[tuple[Vector, Bool[np.ndarray, " op"]]]:
        """Each distinct image, and the operations that lead there. Their mean makes a special position exact."""
        images = self.rotations @ site + self.translations
        remaining = np.ones(len(images), bool)
        found = []
        while remaining.any():
            first = images[remaining.argmax()]
            offsets = wrapped(images - first)
            same = remaining & (np.linalg.norm(offsets @ cell, axis=1) < SAME_IMAGE_DISTANCE)
            position = first + offsets[same].mean(axis=0)
            found.append((position - np.floor(position + 1e-12), same))
            check_atom_count(len(found))
            remaining &= ~same
        return found

    def metric_misfits(self, cell: Matrix) -> Matrices:
        """R^T G R - G for each rotation R, where G_ij = a_i . a_j is the metric."""
        return self.rotations.mT @ cell @ cell.T @ self.rotations - cell @ cell.T

    def fit(self, cell: Matrix) -> bool:
        """Whether all keep lengths and angles, within the rounding of a measured cell."""
        lengths = np.linalg.norm(cell, axis=1)
        return bool(np.all(np.abs(self.metric_misfits(cell)) < 5e-3 * np.outer(lengths, lengths)))

    def check_centrings(self) -> None:
        """A fractional rotation turns a vector of the cell into a centring, which must then be listed."""
        unrotated = np.abs(self.rotations - np.eye(3)).max(axis=(1, 2)) < 1e-6
        pure = self.translations[unrotated & (self.reversals > 0)]
        for turned in np.unique(wrapped(self.rotations.mT.reshape(-1, 3)).round(6), axis=0):
            if turned.any() and not (np.abs(wrapped(pure - turned)).max(axis=1) < 1e-3).any():
                centring = (turned % 1).round(4).tolist()
                raise ValueError(f"the operations imply the centring {centring}, but lack it; list them all")


def parse_operations(formulas: list[str]) -> Operations:
    """From '-y, x-y, z+1/2', '-x,y,z,-1' or 'x/2-3/2y,...'. gemmi's parser lacks the fifths of supercells."""
    count = len(formulas)
    _check_count(count)
    rotations = np.zeros((count, 3, 3))
    translations = np.zeros((count, 3))
    reversals = np.ones(count)
    for index, formula in enumerate(formulas):
        components = "".join(formula.lower().split()).replace("+-", "-").split(",")
        if components[3:] in (["+1"], ["1"], ["-1"]):
            reversals[index] = int(components.pop())
        if len(components) != 3 or len(formula) > 200 or not all(map(_COMPONENT.fullmatch, components)):
            raise ValueError(f"bad symmetry operation {formula[:40]!r}; write it like '-y, x-y, z+1/2'")
        for row, component in enumerate(components):
            for sign, term in re.findall(rf"([+-]?)({_TERM})", component):
                if linear := re.fullmatch(r"(.*?)\*?([xyz])/?(.*)", term):
                    factor = parse_coordinate(sign + (linear[1] or "1")) / int(linear[3] or 1)
                    rotations[index, row, "xyz".index(linear[2])] += factor
                else:
                    translations[index, row] += parse_coordinate(sign + term)
    return Operations(rotations, translations, reversals)


def with_centrings(formulas: list[str], centring_formulas: list[str]) -> Operations:
    """All products of a centring and an operation: (C, c)(R, t) = (C R, C t + c)."""
    _check_count(len(formulas) * len(centring_formulas))
    operations = parse_operations(formulas)
    centrings = parse_operations(centring_formulas)
    rotations = centrings.rotations[:, None] @ operations.rotations
    translations = operations.translations @ centrings.rotations.mT + centrings.translations[:, None]
    reversals = np.outer(centrings.reversals, operations.reversals)
    return Operations(rotations.reshape(-1, 3, 3), translations.reshape(-1, 3), reversals.ravel())


def hall_operations(symbol: str) -> Operations:
    try:
        return from_gemmi(gemmi.symops_from_hall(symbol))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"unknown space group {symbol[:40]!r}; correct it or list the operations") from error


def look_up_operations(name: str, cell: Matrix) -> Operations:
    """From a Hermann-Mauguin symbol or a number. The cell decides between choices of axes."""
    settings = _settings(name)
    if not settings:
        raise ValueError(f"unknown space group {name[:40]!r}; correct it or list the symmetry operations")
    fitting = [setting for setting in settings if from_gemmi(setting.operations()).fit(cell)]
    if not fitting:
        raise ValueError(f"space group {name!r} does not fit the cell; correct one of them")
    # A short monoclinic symbol means unique axis b, if that fits.
    fitting = [setting for setting in fitting if setting.monoclinic_unique_axis() == "b"] or fitting
    if len({setting.hall for setting in fitting}) > 1:
        same_axes = fitting[0].hm == fitting[-1].hm
        spellings = [f"{name}:{s.ext}" if same_axes and s.hm == fitting[0].hm else s.xhm() for s in fitting]
        options = " or ".join(map(repr, spellings))
        raise ValueError(
            f"space group {name!r} has several settings; write {options}, or list its operations"
        )
    return from_gemmi(fitting[0].operations())


def from_gemmi(group: gemmi.GroupOps) -> Operations:
    matrices = np.array([operation.float_seitz() for operation in group])
    return Operations(matrices[:, :3, :3], matrices[:, :3, 3], np.ones(len(matrices)))


def _settings(name: str) -> list[gemmi.SpaceGroup]:
    """All that a name can mean. gemmi alone would take the first origin and unique axis b."""
    name = re.sub(r" ([szhr])$", lambda suffix: _ICSD_SETTINGS[suffix[1]], re.sub(r": *", ":", name.lower()))
    symbol, _, choice = re.sub(r"[\s_]", "", name).partition(":")
    spellings = [symbol]
    if symbol.count("/") > 1 or "/" in symbol and "3" in symbol:  # a full symbol names axes and planes
        spellings += [re.sub(r"(?<![46])21?/", "", symbol), re.sub(r"(4[12]?|21?)/", "", symbol)]
    plain = [spelling for spelling in spellings if re.match(r"[a-z1-9]\S{0,20}$", spelling)]
    group = next(filter(None, map(gemmi.find_spacegroup_by_name, plain)), None)
    names = [group.hm] if group else []
    if group and group.number in (67, 68) and "e" in symbol and symbol[0] != "c":  # e fits two settings
        same_number = [setting for setting in gemmi.spacegroup_table() if setting.number == group.number]
        names = [setting.hm for setting in same_number if setting.hm[0] == group.hm[0]]
    return [
        setting
        for setting in gemmi.spacegroup_table()
        if (setting.hm in names or 3 <= setting.number <= 15 and symbol == _short_monoclinic(setting))
        and choice in ("", setting.ext.lower(), setting.qualifier, setting.ext + setting.qualifier)
    ]


def _short_monoclinic(setting: gemmi.SpaceGroup) -> str:
    return "".join(part for part in setting.hm.lower().split() if part != "1")


def _check_count(count: int) -> None:
    if count > MAX_OPERATIONS:
        raise ValueError(
            f"the {count} symmetry operations, centrings included, exceed the limit of {MAX_OPERATIONS}; "
            "list each once, or use a smaller cell"
        )
