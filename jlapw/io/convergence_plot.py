"""The plot of a test of convergence."""

from typing import Any

import numpy as np

from jlapw.properties.convergence import QUANTITIES, Convergence, Quantity


def draw_convergence(axes: Any, result: Convergence) -> None:
    """An array is shown by its component that changes most."""
    figure = axes.figure
    unit, scale, _ = QUANTITIES.get(result.quantity, Quantity("", 1.0, 0.0))
    figure.suptitle(axes.get_title())
    axes.remove()
    panels = figure.subplots(1, 2)
    reach = result.tolerance * abs(scale)
    for panel, (settings, values, chosen), name in zip(
        panels, (result.meshes, result.cutoffs), ("k-mesh", "rkmax")
    ):
        panel.set(xlabel=name)
        if values:
            changes = (np.reshape(values, (len(values), -1)) - np.ravel(values[-1])) * scale
            shown = changes[:, np.ptp(changes, axis=0).argmax()]
            panel.axhspan(-reach, reach, color="C2", alpha=0.15, lw=0, label="tolerance")
            panel.plot(shown, "o-")
            if chosen is not None:
                panel.plot(chosen, shown[chosen], "o", ms=13, mfc="none", color="C3", label="chosen")
            labels = ["×".join(f"{x:g}" for x in np.ravel(each)) for each in settings]
            panel.set_xticks(range(len(values)), labels, rotation=45 * (name == "k-mesh"))
    panels[0].set(
        ylabel=f"{result.quantity.capitalize()}, less that of the last run" + f" ({unit})" * bool(unit)
    )
    panels[0].legend()
