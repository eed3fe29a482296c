"""Tables and the periodic-table plot of the sweeps in benchmarks/results."""

import sys

import journal
import numpy as np
from ase.data import atomic_numbers
from equations_of_state import CURVES
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

COLOURS, BOUNDS = ["#4292c6", "#9ecae1", "#fee391", "#ef6548"], [0, 0.05, 0.1, 0.33, 1]


def place(z):
    """(column, row), with the f elements below the table."""
    row = int(np.searchsorted([2, 10, 18, 36, 54, 86], z))
    index, length = z - [0, 2, 10, 18, 36, 54, 86][row], [2, 8, 8, 18, 18, 32, 32][row]
    if length == 32 and 3 <= index <= 16:
        return index, row + 2.4
    return (index if index <= min(2, length - 1) else 18 - length + index), row


def draw(curves, path):
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    axes = figure.add_subplot(
        xlim=(0.4, 18.6), ylim=(9.1, -0.7), title="Distance ν from WIEN2k and FLEUR, high precision"
    )
    axes.set_axis_off()
    colours, norm = ListedColormap(COLOURS), BoundaryNorm(BOUNDS, len(COLOURS))
    for symbol, z in atomic_numbers.items():
        if 1 <= z <= 96:
            x, y = place(z)
            found = {
                name.split("-")[1]: curve["nu"]
                for name, curve in curves.items()
                if name.startswith(symbol + "-")
            }
            colour = colours(norm(max(found.values()))) if found else "#f2f2f2"
            axes.add_patch(Rectangle((x - 0.48, y - 0.48), 0.96, 0.96, color=colour))
            axes.text(x, y - 0.24, symbol, ha="center", va="center", color="black" if found else "grey")
            lines = [f"{kind[:3]} {nu:.2f}" for kind, nu in found.items()]
            axes.text(x, y + 0.2, "\n".join(lines), ha="center", va="center", size=6.5)
    figure.colorbar(axes.scatter([], [], c=[], cmap=colours, norm=norm), label="ν", shrink=0.7)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    high, normal = (journal.read(journal.RESULTS / f"eos_{name}.jsonl") for name in ("high", "normal"))
    print("| curve | mesh | V0 (Å³) | B0 (GPa) | B1 | ν, high | ν, normal |\n|---|---|---|---|---|---|---|")
    for name in filter(high.get, CURVES):
        (volume, modulus, slope), mesh = high[name]["fit"], high[name]["kpts"][0]
        other = f"{normal[name]['nu']:.3f}" if name in normal else ""
        print(
            f"| {name} | {mesh}³ | {volume:.3f} | {modulus:.1f} | {slope:.2f} | {high[name]['nu']:.3f} | {other} |"
        )
    draw(high, sys.argv[1] if len(sys.argv) > 1 else "equations-of-state.png")
