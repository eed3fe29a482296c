"""Ground-state configurations of the neutral atoms."""

from typing import NamedTuple

from ase.data import atomic_numbers

HEAVIEST = 96
_FILLING = sorted(((n, l) for n in range(1, 8) for l in range(min(n, 4))), key=lambda s: (sum(s), s[0]))

# Departures from the Madelung order: electrons moved (count, from, to).
_MOVED = {
    **dict.fromkeys(["Cr", "Cu"], (1, "4s", "3d")),
    **dict.fromkeys(["Nb", "Mo", "Ru", "Rh", "Ag"], (1, "5s", "4d")),
    **dict.fromkeys(["La", "Ce", "Gd"], (1, "4f", "5d")),
    **dict.fromkeys(["Pt", "Au"], (1, "6s", "5d")),
    **dict.fromkeys(["Ac", "Pa", "U", "Np", "Cm"], (1, "5f", "6d")),
    "Pd": (2, "5s", "4d"),
    "Th": (2, "5f", "6d"),
}


class Shell(NamedTuple):
    n: int
    l: int

    def __str__(self) -> str:
        return f"{self.n}{'spdf'[self.l]}"

    @property
    def capacity(self) -> int:
        return 4 * self.l + 2


def atomic_number(symbol: str) -> int:
    if not 1 <= atomic_numbers.get(symbol, 0) <= HEAVIEST:
        raise ValueError(
            f"Unknown element {symbol!r}. Use a chemical symbol from H to Cm (Z = 1 to {HEAVIEST})."
        )
    return atomic_numbers[symbol]


def configuration(symbol: str) -> dict[Shell, int]:
    """Electrons in each occupied shell, ordered by n and l."""
    left = atomic_number(symbol)
    count, source, target = _MOVED.get(symbol, (0, "", ""))
    shells = {}
    for shell in map(Shell._make, _FILLING):
        filled = min(left, shell.capacity)
        left -= filled
        shells[shell] = filled + count * ((str(shell) == target) - (str(shell) == source))
    return {shell: electrons for shell, electrons in sorted(shells.items()) if electrons}
