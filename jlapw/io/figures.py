"""What the plots of all results have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jlapw.io.atomic_write import replacing

Curves = dict[str, np.ndarray]  # by their names in the legend


def drawn(draw: Callable[[Any], None], title: str, path: str | Path | None, overwrite: bool) -> Any:
    """A Matplotlib figure, whose axes `draw` fills. It is written if there is a `path`."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    draw(figure.add_subplot(title=title))
    if path is not None:
        with replacing(path, overwrite) as temporary:
            figure.savefig(temporary, dpi=130)
    return figure


def distinct(curves: Curves, are_same: Callable[[Any, Any], Any], separator: str) -> Curves:
    """Curves that are the same become one, with their names joined."""
    found: Curves = {}
    for name, values in curves.items():
        same = [key for key, other in found.items() if are_same(values, other)]
        found[f"{same[0]}{separator}{name}" if same else name] = found.pop(same[0]) if same else values
    return dict(sorted(found.items()))
