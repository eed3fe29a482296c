"""The lattice vectors that Quantum ESPRESSO means by `ibrav`."""

import numpy as np

from .checks import checked_cell
from .lattices import Matrix, rhombohedron

_SIMPLE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
_BASE = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# Primitive vectors in halves of the conventional ones.
_CENTRINGS = {
    **dict.fromkeys((1, 4, 6, 8, 12, -12, 14), _SIMPLE),
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: _BODY,
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: _BASE,
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: _BODY,
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: _BASE,
}
# For each lattice with free angles: the entry of celldm that holds each cosine.
_COSINES = {
    **dict.fromkeys((5, -5, 12, 13), {"cosab": 4}),
    **dict.fromkeys((-12, -13), {"cosac": 5}),
    14: {"cosbc": 4, "cosac": 5, "cosab": 6},
}


def bravais_vectors(ibrav: float, system: dict[str, float]) -> Matrix:
    """In units of the lattice parameter, from celldm or else from A, B, C and the cosines."""
    if ibrav not in (*_CENTRINGS, 5, -5):
        raise ValueError(f"ibrav = {ibrav:g} is no lattice; correct it, or use 0 with CELL_PARAMETERS")
    ibrav = int(ibrav)
    by_name = bool(system.get("a"))

    def given(name: str, index: int) -> float:
        return system.get(name if by_name else f"celldm({index})", 0.0)

    cosines = {name: given(name, index) for name, index in _COSINES.get(ibrav, {}).items()}
    if any(abs(cosine) >= 1 for cosine in cosines.values()):
        raise ValueError("a cosine of the cell is not between -1 and 1; give the cosine, not the angle")
    if abs(ibrav) == 5:
        return _rhombohedron(cosines["cosab"], about_z=ibrav > 0)

    def ratio(name: str, index: int) -> float:
        if given(name, index) <= 0:
            raise ValueError(f"ibrav = {ibrav} needs {name.upper()} or celldm({index}); add it to &system")
        return given(name, index) / (system["a"] if by_name else 1)

    lengths = [1, ratio("b", 2) if abs(ibrav) >= 8 else 1, ratio("c", 3) if abs(ibrav) >= 4 else 1]
    angles = [float(np.degrees(np.arccos(cosines.get(name, 0)))) for name in ("cosbc", "cosac", "cosab")]
    return np.array(_CENTRINGS[ibrav]) / 2 @ checked_cell(lengths, [90, 90, 120] if ibrav == 4 else angles)


def conventional_vectors(ibrav: int, cell: Matrix) -> Matrix:
    """Those to which a space group refers. A rhombohedron is its own."""
    return np.linalg.solve(np.array(_CENTRINGS.get(ibrav, _SIMPLE)) / 2, cell)


def _rhombohedron(cosine: float, about_z: bool) -> Matrix:
    """Three unit vectors around z, or else around (1, 1, 1)."""
    if cosine <= -0.5:
        raise ValueError("the cell is singular; give the rhombohedral angle a cosine above -0.5")
    if about_z:
        return rhombohedron(cosine, azimuth=-30)
    return (np.sqrt(1 + 2 * cosine) + np.sqrt(1 - cosine) * (1 - 3 * np.eye(3))) / 3
