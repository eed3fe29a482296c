"""The names of X-ray edges."""

from typing import Any

from jlapw.atom.elements import Shell
from jlapw.system.core_hole import Level

_SUBSHELLS = {"1": (0, 0), "2": (1, 1), "3": (1, -2), "23": (1, 0), "4": (2, 2), "5": (2, -3), "45": (2, 0)}
EDGES = {"K": Level(Shell(1, 0))} | {
    letter + index: Level(Shell(n, l), kappa)
    for n, letter in enumerate("LMN", 2)
    for index, (l, kappa) in _SUBSHELLS.items()
    if l < n
}


def edge_name(edge: Any) -> str:
    """As in `EDGES`, from "L3", "l3" or "L2,3"."""
    name = edge.upper().replace(",", "") if isinstance(edge, str) else ""
    if name not in EDGES:
        raise ValueError(f"Unknown edge {edge!r}: use one of {', '.join(EDGES)}.")
    return name
