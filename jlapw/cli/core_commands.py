"""The commands for what the core and the nucleus show. It imports no JAX."""

from typing import Any

import click

from jlapw.cli.group import PATH, act, commands, plot_option, resume_option, save_option
from jlapw.cli.options import mesh_option, shared_options

_element_option = click.option("--element", help="Or a label: take each of its inequivalent sites.")
_atom_option = click.option(
    "--atom", type=click.IntRange(0), multiple=True, help="Take only this atom, counted from 0. Repeatable."
)
_supercell_option = mesh_option("--supercell", "[default: the least with 5.8 angstrom between the holes]")
_sites_option = click.option("--save", type=PATH, help="Keep each finished site in this JSON file.")


@commands.command()
@shared_options
@save_option
@resume_option
@click.option(
    "--nucleus",
    multiple=True,
    metavar="57Fe|57Fe=0.16",
    help="For its element, with a quadrupole moment in barn if given. Repeatable. [default: the usual one]",
)
def hyperfine(**options: Any) -> None:
    """Compute contact densities, hyperfine fields and quadrupole splittings."""
    act("hyperfine", "hyperfine", options)


@commands.command()
@shared_options
@_element_option
@_atom_option
@click.option("--level", default="1s", show_default=True, help="Such as 1s, 2p or 2p3/2.")
@_supercell_option
@click.option("--hole-spin", type=click.Choice(("down", "up", "both")), help="[default: the atom's minority]")
@click.option(
    "--dielectric-constant", type=click.FloatRange(1), help="Of an insulator's electrons. [default: computed]"
)
@_sites_option
@resume_option
def xps(**options: Any) -> None:
    """Compute core-level binding energies. By default, of every atom that has the level in its core.

    --kpts and --bands are those of the file's cell.
    """
    act("core_spectra", "xps", options)


@commands.command()
@shared_options
@plot_option
@_element_option
@_atom_option
@click.option("--edge", help="K, L1, L2, L3, L23, M1 to M5, M45 and so on. [default: K]")
@_supercell_option
@click.option(
    "--hole-electrons",
    type=click.FloatRange(0, 1),
    help="0.5 for half a hole, 0 for none. [default: 1; 0 in emission]",
)
@click.option(
    "--remove-electron", is_flag=True, help="Leave the cell charged. [default: put it into the bands]"
)
@click.option("--emission", is_flag=True, help="Give the emission spectrum, from the ground state.")
@click.option(
    "--span-ev", type=click.FloatRange(0.5, 250), default=30.0, show_default=True, help="From the edge."
)
@click.option(
    "--width-ev",
    type=click.FloatRange(0, 25),
    default=0.5,
    show_default=True,
    help="Half width, of the hole's lifetime.",
)
@click.option(
    "--width-growth", type=click.FloatRange(0, 0.5), default=0.0, help="In eV for each eV from the edge."
)
@click.option("--resolution-ev", type=click.FloatRange(0, 25), default=0.0, help="Full width of a Gaussian.")
@mesh_option("--xas-kpts", "The mesh of the spectrum. [default: that of --kpts; twice that without a hole]")
@click.option("--xas-kshift", type=click.FloatRange(-1, 1), nargs=3, help="Its shift, in mesh steps.")
@_sites_option
@resume_option
def xas(**options: Any) -> None:
    """Compute X-ray absorption with a core hole on each site, its dichroism, or emission.

    --kpts, --xas-kpts and --bands are those of the file's cell. A stored state that has a hole is taken as it is.
    """
    act("core_spectra", "xas", options)
