"""Symmetry operations from their x,y,z form or from the name of a space group."""

import re
from typing import NamedTuple

import gemmi
import numpy as np
from jaxtyping import Bool, Float

from .fields import parse_coordinate
from .lattices import wrapped
from .limits import check_atom_count, check_operation_count

SAME_IMAGE_DISTANCE = 0.02  # angstrom; symmetry images this close are one atom on a special position

_TERM = r"(?:(?:[\d./]+\*?)?[xyz](?:/[1-9]\d?)?|[\d./]+)"
_COMPONENT = re.compile(rf"[+-]?{_TERM}(?:[+-]{_TERM})*")
_ICSD_SETTINGS = {"s": ":1", "z": ":2", "h": ":h", "r": ":r"}


class Operations(NamedTuple):
    """On fractional coordinates. A reversal is -1 where the operation also reverses time."""

    rotations: Float[np.ndarray, "op 3 3"]
    translations: Float[np.ndarray, "op 3"]
    reversals: Float[np.ndarray, " op"]


def parse_operations(formulas: list[str]) -> Operations:
    """From '-y, x-y, z+1/2', '-x,y,z,-1' or 'x/2-3/2y,...'. gemmi's parser lacks the fifths of supercells."""
    count = len(formulas)
    check_operation_count(count)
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


def with_centrings(operations: Operations, centrings: Operations) -> Operations:
    translations = operations.translations @ centrings.rotations.mT + centrings.translations[:, None]
    return Operations(
        (centrings.rotations[:, None] @ operations.rotations).reshape(-1, 3, 3),
        translations.reshape(-1, 3),
        np.outer(centrings.reversals, operations.reversals).ravel(),
    )


def check_centrings(operations: Operations) -> None:
    """A fractional rotation turns a vector of the cell into a centring, which must then be listed."""
    rotations, translations, reversals = operations
    pure = translations[(np.abs(rotations - np.eye(3)).max(axis=(1, 2)) < 1e-6) & (reversals > 0)]
    for turned in np.unique(wrapped(rotations.mT.reshape(-1, 3)).round(6), axis=0):
        if turned.any() and not (np.abs(wrapped(pure - turned)).max(axis=1) < 1e-3).any():
            raise ValueError(
                f"the operations imply the centring {(turned % 1).round(4).tolist()}, but lack it; list them all"
            )


def orbit(
    site: Float[np.ndarray, "3"], operations: Operations, cell: Float[np.ndarray, "3 3"]
) -> list[tuple[Float[np.ndarray, "3"], Bool[np.ndarray, " op"]]]:
    """Each distinct image, and the operations that lead there. Their mean makes a special position exact."""
    images = operations.rotations @ site + operations.translations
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


def metric_misfits(operations: Operations, cell: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "op 3 3"]:
    return operations.rotations.mT @ cell @ cell.T @ operations.rotations - cell @ cell.T


def fits_cell(operations: Operations, cell: Float[np.ndarray, "3 3"]) -> bool:
    """Whether all operations keep lengths and angles, within the rounding of a measured cell."""
    lengths = np.linalg.norm(cell, axis=1)
    return bool(np.all(np.abs(metric_misfits(operations, cell)) < 5e-3 * np.outer(lengths, lengths)))


def hall_operations(symbol: str) -> Operations:
    try:
        return from_gemmi(gemmi.symops_from_hall(symbol))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"unknown space group {symbol[:40]!r}; correct it or list the operations") from error


def look_up_operations(name: str, cell: Float[np.ndarray, "3 3"]) -> Operations:
    """From a Hermann-Mauguin symbol or a number. The cell decides between choices of axes."""
    settings = _settings(name)
    if not settings:
        raise ValueError(f"unknown space group {name[:40]!r}; correct it or list the symmetry operations")
    fitting = [setting for setting in settings if fits_cell(from_gemmi(setting.operations()), cell)]
    if not fitting:
        raise ValueError(f"space group {name!r} does not fit the cell; correct one of them")
    # A short monoclinic symbol means unique axis b, if that fits.
    fitting = [setting for setting in fitting if setting.monoclinic_unique_axis() == "b"] or fitting
    if len({setting.hall for setting in fitting}) > 1:
        spellings = [
            f"{name}:{s.ext}" if s.hm == fitting[0].hm == fitting[-1].hm else s.xhm() for s in fitting
        ]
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
    found = [
        gemmi.find_spacegroup_by_name(spelling)
        for spelling in spellings
        if re.match(r"[a-z1-9]\S{0,20}$", spelling)
    ]
    groups = [group for group in found if group][:1]
    if groups and groups[0].number in (67, 68) and "e" in symbol and symbol[0] != "c":  # e fits two settings
        groups = [
            g for g in gemmi.spacegroup_table() if (g.number, g.hm[0]) == (groups[0].number, groups[0].hm[0])
        ]
    names = [group.hm for group in groups]
    return [
        setting
        for setting in gemmi.spacegroup_table()
        if (setting.hm in names or 3 <= setting.number <= 15 and symbol == _short_monoclinic(setting))
        and choice in ("", setting.ext.lower(), setting.qualifier, setting.ext + setting.qualifier)
    ]


def _short_monoclinic(setting: gemmi.SpaceGroup) -> str:
    return "".join(part for part in setting.hm.lower().split() if part != "1")
