"""The commands that write other programs' files, and those of Berry phases. It imports no JAX."""

from typing import Any

import click

from jlapw.cli.group import PATH, act, commands, plot_option, resume_option, save_option
from jlapw.cli.options import mesh_option, shared_options

_seed = click.option(
    "--output", type=PATH, help="The seed of the files, as in folder/si. [default: the name of FILE]"
)
_berry_kpts = mesh_option("--berry-kpts", "The mesh of the Berry phases. [default: the state's]")
_band_range = click.option(
    "--band-range",
    type=click.IntRange(0, 100_000),
    nargs=2,
    metavar="FIRST LAST",
    help="Use these bands, counted from 0, with the last. [default: chosen]",
)


@commands.command()
@shared_options
@save_option
@resume_option
@_seed
@mesh_option("--wannier-kpts", "The mesh of the Wannier functions. [default: the state's]")
@_band_range
@click.option("--projections", multiple=True, metavar="Fe:s,p,d", help="Repeatable. [default: automatic]")
@click.option("--frozen-window-ev", type=float, nargs=2, metavar="LOW HIGH", help="From the Fermi level.")
def wannier(**options: Any) -> None:
    """Write all that wannier90.x needs."""
    act("hand_offs", "wannier", options)


@commands.command()
@shared_options
@save_option
@resume_option
@_berry_kpts
def polarisation(**options: Any) -> None:
    """Compute an insulator's polarisation from the Berry phase."""
    act("hand_offs", "polarisation", options)


@commands.command()
@shared_options
@save_option
@resume_option
@plot_option
@_berry_kpts
@_band_range
@click.option(
    "--normal",
    type=click.IntRange(0, 2),
    default=2,
    show_default=True,
    help="The lattice vector normal to the plane.",
)
@click.option(
    "--height", type=click.FloatRange(-1, 1), default=0.0, help="The plane's fractional k along it."
)
@click.option("--z2-indices", is_flag=True, help="Also give the strong and the weak indices of a solid.")
def topology(**options: Any) -> None:
    """Compute Wilson loops on a plane of the zone, with its Chern number and Z2 index."""
    act("hand_offs", "topology", options)


@commands.command()
@shared_options
@save_option
@resume_option
@_seed
@mesh_option("--transport-kpts", "The mesh of the bands. [default: twice the state's]")
@click.option("--transport-bands", type=click.IntRange(1), help="States at each of its points.")
def boltztrap(**options: Any) -> None:
    """Write the input of BoltzTraP2."""
    act("hand_offs", "boltztrap", options)


@commands.command("fermi-surface")
@shared_options
@save_option
@resume_option
@plot_option
@click.option("--output", type=PATH, help="The .bxsf file. [default: by the name of FILE]")
@mesh_option("--fermi-kpts", "The mesh of the bands. [default: twice the state's]")
def fermi_surface(**options: Any) -> None:
    """Write a metal's Fermi surface for XCrySDen and FermiSurfer."""
    act("hand_offs", "fermi_surface", options)
