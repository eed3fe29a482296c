"""Plots of bands, densities of states, equations of state, phonons and other results, in eV, angstrom and THz."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Bohr, GPa, Hartree

from jlapw.io.band_characters import named_weights
from jlapw.io.core_plot import draw_core_spectrum
from jlapw.io.fermi_plot import draw_fermi_surface
from jlapw.io.figures import drawn
from jlapw.io.optics_plot import OpticalSpectrum, draw_optics
from jlapw.properties.bands.band_structure import BandStructure
from jlapw.properties.bands.dos import DensityOfStates
from jlapw.properties.bands.fermi_surface import FermiSurface
from jlapw.properties.convergence import QUANTITIES, Convergence, Quantity
from jlapw.properties.core_spectra.core_spectrum import CoreSpectrum
from jlapw.properties.lattice.birch_murnaghan import EquationOfState
from jlapw.properties.lattice.phonon_spectrum import TERAHERTZ, PhononSpectrum
from jlapw.properties.topology.wilson_loops import WilsonLoops

_DEEPEST = -25.0  # eV: semicore bands below this are left off the plot
_ENERGY_LABEL = "Energy from the Fermi level (eV)"
_MARKER_AREA = 90.0  # points squared, of a state that has one character alone


def require_plot_format(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"{path} has no known plot format: end the name in .png, .pdf or .svg.")


def _along_path(axes: Any, path: Any, values: np.ndarray, **style: Any) -> Any:
    """Draws values[point, band], labels the special points, and returns the first line."""
    x, ticks, labels = path.get_linear_kpoint_axis()
    jumps = np.flatnonzero(np.diff(x) == 0) + 1  # the path is not continuous there
    lines = axes.plot(np.insert(x, jumps, np.nan), np.insert(values, jumps, np.nan, axis=0), **style)
    names: dict[float, list[str]] = {}
    for tick, label in zip(ticks, labels):
        names.setdefault(tick, []).append("Γ" if label == "G" else label)
    axes.set_xticks(list(names), ["|".join(dict.fromkeys(group)) for group in names.values()])
    axes.grid(True, axis="x")
    axes.set(xlim=(x[0], x[-1]), xlabel="Wave vector")
    return lines[0]


def _bands(axes: Any, bands: BandStructure, faint: bool = False) -> None:
    energies = (bands.energies - bands.fermi_energy) * Hartree
    for spin, values in enumerate(energies):
        if faint:
            line = _along_path(axes, bands.path, values, color="grey", lw=0.6, ls=("-", "--")[spin])
        else:
            line = _along_path(axes, bands.path, values, color=f"C{3 * spin}", lw=1.2)
        if len(energies) == 2:
            line.set_label(("spin up", "spin down")[spin])
    axes.axhline(0, color="grey", ls=":")
    limits = energies[energies > _DEEPEST].min() - 1, min(max(energies[..., -1].min(), 3), 15)
    axes.set(ylim=limits, ylabel=_ENERGY_LABEL)
    if len(energies) == 2 and not faint:
        axes.legend()


def _faint_bands(axes: Any, bands: BandStructure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws them, and returns a mask [spin, k, band] of the states inside the axes, and their coordinates."""
    _bands(axes, bands, faint=True)
    y = (bands.energies - bands.fermi_energy) * Hartree
    low, high = axes.get_ylim()
    shown = (low <= y) & (y <= high)
    return shown, np.broadcast_to(bands.path.get_linear_kpoint_axis()[0][:, None], y.shape)[shown], y[shown]


def _fat_bands(axes: Any, bands: BandStructure, names: Sequence[str] | None) -> None:
    """The area of a marker is the weight of its character."""
    if bands.characters is None:
        raise ValueError("These bands hold no characters: plot the result of band_structure as it is.")
    shown, x, y = _faint_bands(axes, bands)
    groups = bands.labels if names is None and bands.labels else bands.symbols
    by_name = named_weights(bands.characters[shown], groups, names)
    for index, (name, weights) in enumerate(by_name.items()):
        area = _MARKER_AREA * weights.clip(0)
        axes.scatter(x, y, area, color=f"C{index}", alpha=0.5, lw=0, zorder=3)
        axes.plot([], [], "o", color=f"C{index}", alpha=0.7, label=name)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _spin_texture(axes: Any, bands: BandStructure, component: str) -> None:
    if component not in ("x", "y", "z"):
        raise ValueError(f'spin is {component!r}: give "x", "y" or "z".')
    if bands.spins is None:
        raise ValueError("Only spinors have a direction of spin: use spin-orbit coupling, or leave spin out.")
    shown, x, y = _faint_bands(axes, bands)
    values = bands.spins[shown[0], "xyz".index(component)]
    dots = axes.scatter(x, y, 10, values, cmap="coolwarm", vmin=-1, vmax=1, lw=0, zorder=3)
    axes.figure.colorbar(dots, label=rf"$\langle\sigma_{component}\rangle$")


def _phonons(axes: Any, phonons: PhononSpectrum) -> None:
    columns = axes.figure.add_gridspec(1, 2, width_ratios=(4, 1))
    axes.set_subplotspec(columns[0])
    side = axes.figure.add_subplot(columns[1], sharey=axes)
    _along_path(axes, phonons.path, phonons.frequencies / TERAHERTZ, color="C0", lw=1.2)
    axes.axhline(0, color="grey", ls=":")
    unstable = phonons.frequencies.min() < -0.1 * TERAHERTZ
    axes.set(ylabel="Frequency (THz)" + ", imaginary below 0" * int(unstable))
    side.fill_betweenx(phonons.dos_frequencies / TERAHERTZ, phonons.dos * TERAHERTZ, color="C0", alpha=0.6)
    side.set(xlim=(0, None), xlabel="Modes per THz\nand cell")
    side.tick_params(labelleft=False)


def _dos(axes: Any, dos: DensityOfStates) -> None:
    energies = (dos.energies - dos.fermi_energy) * Hartree
    shown = energies > _DEEPEST
    shown &= np.cumsum(shown * dos.total.sum(axis=0)) > 1e-6 * dos.total[:, shown].sum()
    x = energies[shown]
    notable = 0.02 * dos.total[:, shown].sum()
    curves = {"total": dos.total}
    labels = dos.labels or dos.symbols
    for kind in dict.fromkeys(labels):
        summed = dos.projected[:, np.array(labels) == kind].sum(axis=1)
        for l, letter in enumerate("spdf"):
            if summed[:, l, shown].sum() > notable:
                curves[f"{kind} {letter}"] = summed[:, l]
    for index, (name, values) in enumerate(curves.items()):
        colour = f"C{index - 1}" if index else "black"
        for spin, sign, label in zip(values, (1, -1), (name, None)):
            axes.plot(x, sign * spin[shown] / Hartree, color=colour, lw=1.2, label=label)
    for name, values, dashes in zip("xyz", () if dos.spins is None else dos.spins, ("-.", (0, (6, 2)), "--")):
        if abs(values[shown]).sum() > notable:
            label = f"up − down along {name}"
            axes.plot(x, values[shown] / Hartree, color="dimgrey", lw=1.2, ls=dashes, label=label)
    axes.axvline(0, color="grey", ls=":")
    note = " (spin down below)" if len(dos.total) == 2 else ""
    axes.set(xlabel=_ENERGY_LABEL, ylabel=f"States per eV and cell{note}")
    axes.legend()


def _eos(axes: Any, curve: EquationOfState) -> None:
    volumes = np.linspace(curve.volumes.min(), curve.volumes.max(), 200)
    modulus = curve.bulk_modulus * Hartree / Bohr**3 / GPa
    label = f"V₀ = {curve.volume * Bohr**3:.3f} Å³, B₀ = {modulus:.1f} GPa, B₁ = {curve.bulk_modulus_derivative:.2f}"
    axes.plot(volumes * Bohr**3, (curve.fitted(volumes) - curve.energy) * Hartree, label=label)
    axes.plot(curve.volumes * Bohr**3, (curve.energies - curve.energy) * Hartree, "o", color="black")
    axes.set(xlabel="Volume of the cell (Å³)", ylabel="Free energy above the minimum (eV)")
    axes.legend()


def _wilson_loops(axes: Any, loops: WilsonLoops) -> None:
    """Over two cells, so that a centre can be followed across the boundary."""
    along = (loops.normal + 1) % 3 + 1
    across = (loops.normal + 2) % 3 + 1
    for spin, centres in enumerate(loops.centres):
        repeated = np.hstack([centres + n for n in (-1, 0, 1)])
        lines = axes.plot(loops.lines, repeated, ".", color=f"C{3 * spin}")
        if len(loops.centres) == 2:
            lines[0].set_label(("spin up", "spin down")[spin])
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.axvline(0.5, color="grey", ls=":")
    axes.set(xlim=(0, 1), ylim=(-1, 1), xlabel=f"$k_{across}$ (fractional)")
    axes.set(ylabel=f"Hybrid Wannier centres along $a_{along}$ (fractional)")
    axes.set_title(f"C = {loops.chern}" + f", Z₂ = {loops.z2}" * (loops.z2 is not None), loc="right")


def _convergence(axes: Any, result: Convergence) -> None:
    """An array is shown by its component that changes most."""
    figure = axes.figure
    unit, scale, _ = QUANTITIES.get(result.quantity, Quantity("", 1.0, 0.0))
    figure.suptitle(axes.get_title())
    axes.remove()
    panels = figure.subplots(1, 2)
    reach = result.tolerance * abs(scale)
    series = {"k-mesh": result.meshes, "rkmax": result.cutoffs}
    for panel, (name, (settings, values, chosen)) in zip(panels, series.items()):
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
    in_unit = f" ({unit})" if unit else ""
    panels[0].set(ylabel=f"{result.quantity.capitalize()}, less that of the last run{in_unit}")
    panels[0].legend()


def _draw(axes: Any, result: Any, characters: bool | Sequence[str], spin: str | None) -> None:
    kinds: dict[type, Any] = {
        BandStructure: _bands,
        DensityOfStates: _dos,
        EquationOfState: _eos,
        PhononSpectrum: _phonons,
        OpticalSpectrum: draw_optics,
        FermiSurface: draw_fermi_surface,
        WilsonLoops: _wilson_loops,
        Convergence: _convergence,
        CoreSpectrum: draw_core_spectrum,
    }
    draw = next((function for kind, function in kinds.items() if isinstance(result, kind)), None)
    if draw is None:
        raise TypeError(
            "plot takes the result of band_structure, density_of_states, equation_of_state, phonon_dispersion, "
            "core_spectrum, write_fermi_surface, wilson_loops or converge."
        )
    if (characters or spin) and draw is not _bands:
        raise ValueError("characters and spin are for band structures: leave them out.")
    if characters and spin:
        raise ValueError("Both characters and spin colour the bands: give one of them.")
    if characters:
        _fat_bands(axes, result, None if characters is True else characters)
    elif spin:
        _spin_texture(axes, result, spin)
    else:
        draw(axes, result)


def plot(
    result: BandStructure
    | DensityOfStates
    | EquationOfState
    | PhononSpectrum
    | OpticalSpectrum
    | FermiSurface
    | WilsonLoops
    | Convergence
    | CoreSpectrum,
    path: str | Path | None = None,
    *,
    title: str = "",
    overwrite: bool = False,
    characters: bool | Sequence[str] = False,
    spin: str | None = None,
) -> Any:
    """Returns a Matplotlib figure, and writes it if `path` is given.

    characters: fat bands, for names such as ["Si p", "O"]; True takes those that matter.
    spin: "x", "y" or "z" colours spinor bands by that component.
    """
    if path is not None:
        require_plot_format(path)
    return drawn(lambda axes: _draw(axes, result, characters, spin), title, path, overwrite)
