"""Plots of bands, densities of states and equations of state, in eV and angstrom."""

from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Bohr, GPa, Hartree

from jlapw.io.atomic_write import replacing
from jlapw.properties.band_structure import BandStructure
from jlapw.properties.birch_murnaghan import EquationOfState
from jlapw.properties.dos import DensityOfStates

_DEEPEST = -25.0  # eV: semicore bands below this are left off the plot
_ENERGY_LABEL = "Energy from the Fermi level (eV)"


def require_plot_format(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{path} has no known plot format: end the name in .png, .pdf or .svg.")


def _bands(axes: Any, bands: BandStructure) -> None:
    x, ticks, labels = bands.path.get_linear_kpoint_axis()
    energies = (bands.energies - bands.fermi_energy) * Hartree
    jumps = np.flatnonzero(np.diff(x) == 0) + 1  # the path is not continuous there
    for spin, values in enumerate(energies):
        lines = axes.plot(
            np.insert(x, jumps, np.nan),
            np.insert(values, jumps, np.nan, axis=0),
            color=f"C{3 * spin}",
            lw=1.2,
        )
        lines[0].set_label(("spin up", "spin down")[spin])
    names: dict[float, list[str]] = {}
    for tick, label in zip(ticks, labels):
        names.setdefault(tick, []).append("Γ" if label == "G" else label)
    axes.set_xticks(list(names), ["|".join(dict.fromkeys(group)) for group in names.values()])
    axes.grid(axis="x")
    axes.axhline(0, color="grey", ls=":")
    limits = energies[energies > _DEEPEST].min() - 1, min(max(energies[..., -1].min(), 3), 15)
    axes.set(xlim=(x[0], x[-1]), ylim=limits, xlabel="Wave vector", ylabel=_ENERGY_LABEL)
    if len(energies) == 2:
        axes.legend()


def _dos(axes: Any, dos: DensityOfStates) -> None:
    energies = (dos.energies - dos.fermi_energy) * Hartree
    shown = energies > _DEEPEST
    shown &= np.cumsum(shown * dos.total.sum(axis=0)) > 1e-6 * dos.total[:, shown].sum()
    curves = {"total": dos.total}
    for symbol in dict.fromkeys(dos.symbols):
        summed = dos.projected[:, np.array(dos.symbols) == symbol].sum(axis=1)
        curves |= {
            f"{symbol} {name}": summed[:, l]
            for l, name in enumerate("spdf")
            if summed[:, l, shown].sum() > 0.02 * dos.total[:, shown].sum()
        }
    for index, (label, values) in enumerate(curves.items()):
        for spin, sign in zip(values, (1, -1)):
            colour = f"C{index - 1}" if index else "black"
            axes.plot(
                energies[shown],
                sign * spin[shown] / Hartree,
                color=colour,
                lw=1.2,
                label=label if sign > 0 else None,
            )
    axes.axvline(0, color="grey", ls=":")
    axes.set(
        xlabel=_ENERGY_LABEL, ylabel="States per eV and cell" + " (spin down below)" * (len(dos.total) == 2)
    )
    axes.legend()


def _eos(axes: Any, curve: EquationOfState) -> None:
    volumes = np.linspace(curve.volumes.min(), curve.volumes.max(), 200)
    modulus = curve.bulk_modulus * Hartree / Bohr**3 / GPa
    label = f"V₀ = {curve.volume * Bohr**3:.3f} Å³, B₀ = {modulus:.1f} GPa, B₁ = {curve.bulk_modulus_derivative:.2f}"
    axes.plot(volumes * Bohr**3, (curve.fitted(volumes) - curve.energy) * Hartree, label=label)
    axes.plot(curve.volumes * Bohr**3, (curve.energies - curve.energy) * Hartree, "o", color="black")
    axes.set(xlabel="Volume of the cell (Å³)", ylabel="Free energy above the minimum (eV)")
    axes.legend()


def plot(
    result: BandStructure | DensityOfStates | EquationOfState,
    path: str | Path | None = None,
    *,
    title: str = "",
    overwrite: bool = False,
) -> Any:
    """Returns a Matplotlib figure, and writes it if `path` is given."""
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    draw: Any = {BandStructure: _bands, DensityOfStates: _dos, EquationOfState: _eos}.get(type(result))
    if draw is None:
        raise TypeError("plot takes the result of band_structure, density_of_states or equation_of_state.")
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    draw(figure.add_subplot(title=title), result)
    if path is not None:
        require_plot_format(path)
        with replacing(path, overwrite) as temporary:
            figure.savefig(temporary, dpi=130)
    return figure
