"""Tables and the periodic-table plot of the sweeps in benchmarks/results."""

import sys

import journal
import numpy as np
from ase.data import atomic_numbers
from equations_of_state import CURVES, HARD_CURVES, distance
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
            lines = [f"{kind[:3]} {value:.2f}" for kind, value in found.items()]
            axes.text(x, y + 0.2, "\n".join(lines), ha="center", va="center", size=6.5)
    figure.colorbar(axes.scatter([], [], c=[], cmap=colours, norm=norm), label="ν", shrink=0.7)
    figure.savefig(path, dpi=100)


def table(header, rows):
    print("", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n")


def mesh(curve):
    return f"{curve['kpts'][0]}³"


def nu(curve):
    return f"{curve['nu']:.3f}"


def fit(name, curve):
    return name, mesh(curve), *(f"{x:.{digits}f}" for x, digits in zip(curve["fit"], (3, 2, 2))), nu(curve)


if __name__ == "__main__":
    high, finer, normal, fast = (
        journal.read(journal.RESULTS / f"eos_{name}.jsonl")
        for name in ("high", "high_finer", "normal", "fast")
    )
    fits = [fit(name, high[name]) for name in CURVES + HARD_CURVES if name in high]
    table(["curve", "mesh", "V0 (Å³)", "B0 (GPa)", "B1", "ν"], fits)
    table(
        ["curve", "mesh", "ν", "finer mesh", "ν", "ν between the two"],
        [
            (
                name,
                mesh(high[name]),
                nu(high[name]),
                mesh(b),
                nu(b),
                f"{distance(high[name]['fit'], b['fit']):.3f}",
            )
            for name, b in finer.items()
        ],
    )
    table(
        ["curve", "`fast`", "`normal`", "`high`"],
        [(name, nu(fast[name]), nu(normal[name]), nu(high[name])) for name in CURVES[:10]],
    )
    draw(high | finer, sys.argv[1] if len(sys.argv) > 1 else "equations-of-state.png")
