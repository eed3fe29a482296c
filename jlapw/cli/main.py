"""The commands and their options. Exit codes: 0 done, 2 bad input, 3 the calculation failed or did not converge.

JAX is imported only once the options have been read, so that help and mistakes are answered at once.
"""

import os
import sys
import warnings
from contextlib import suppress
from typing import Any

import click

from jlapw.cli import core_commands, hand_off_commands  # noqa: F401  (their commands join the group)
from jlapw.cli.allocator import restart_with_huge_pages
from jlapw.cli.group import PATH, act, commands, fail, path_option, plot_option, resume_option, save_option
from jlapw.cli.options import BAD_INPUT, POSITIVE, json_option, mesh_option, phonon_options, shared_options
from jlapw.properties import convergence

QUANTITIES = "density", "magnetisation", *(f"magnetisation-{x}" for x in "xyz"), "potential", "electrostatic"


@commands.command()
@shared_options
@save_option
@resume_option
@click.option(
    "--initial", type=PATH, help="Start from this stored state, of another mesh or a nearby geometry."
)
@click.option("--forces", is_flag=True, help="Also give forces and stress, and the torque on --axis.")
@click.option("--core-levels", is_flag=True)
@click.option("--efg", is_flag=True, help="Also give electric field gradients.")
@click.option("--work-function", is_flag=True, help="Also give that of each face of a slab, and its dipole.")
@click.option("--grid", type=PATH, help="Write --grid-quantity to this .cube or .xsf file.")
@click.option("--grid-quantity", type=click.Choice(QUANTITIES), default="density")
@click.option("--grid-spacing-angstrom", type=POSITIVE, default=0.1)
def scf(**options: Any) -> None:
    """Find the ground state."""
    act("actions", "scf", options)


@commands.command()
@shared_options
@save_option
@resume_option
@click.option("--output", type=PATH, help="Write the relaxed structure to this file, in a format of ASE.")
@click.option("--cell", is_flag=True, help="Relax the cell too.")
@click.option("--fix", type=int, multiple=True, help="Hold this atom, counted from 0. Repeatable.")
@click.option("--fmax-ev-per-angstrom", type=POSITIVE, default=0.01, show_default=True)
@click.option("--smax-gpa", type=POSITIVE, default=0.06, show_default=True)
@click.option("--max-steps", type=click.IntRange(1), default=100, show_default=True, help="Force calls.")
def relax(**options: Any) -> None:
    """Relax the positions, and with --cell the cell."""
    act("geometry", "relax", options)


@commands.command()
@shared_options
@plot_option
@path_option
@click.option("--points", type=click.IntRange(2, 10_000), default=120, show_default=True)
@click.option("--characters", is_flag=True, help="Give the weights on atoms and l, and draw fat bands.")
@click.option("--character", multiple=True, metavar="'Si p'", help="Draw only this character. Repeatable.")
@click.option("--spin-component", type=click.Choice(("x", "y", "z")), help="Colour spinor bands by it.")
def bands(**options: Any) -> None:
    """Compute the band structure."""
    act("spectra", "bands", options)


@commands.command()
@shared_options
@plot_option
@mesh_option("--dos-kpts", "The mesh of the density of states. [default: twice the state's]")
@click.option(
    "--method", type=click.Choice(("gaussian", "tetrahedron")), default="gaussian", show_default=True
)
@click.option(
    "--width-ev",
    type=POSITIVE,
    default=0.15,
    show_default=True,
    help="Of the Gaussians, and of four steps in energy.",
)
def dos(**options: Any) -> None:
    """Compute the total and the projected density of states."""
    act("spectra", "dos", options)


@commands.command()
@shared_options
@plot_option
@click.option(
    "--volume-range",
    type=POSITIVE,
    nargs=2,
    default=(0.94, 1.06),
    show_default=True,
    help="As ratios of the file's volume.",
)
@click.option("--save", type=PATH, help="Keep each finished volume in this JSON file.")
@resume_option
@click.option("--volumes", type=click.IntRange(4, 100), default=7, show_default=True)
def eos(**options: Any) -> None:
    """Fit an equation of state."""
    act("geometry", "eos", options)


@commands.command()
@phonon_options
@plot_option
@mesh_option("--supercell", "[default: 2 2 2]")
@mesh_option("--qpts", "Instead of --supercell: a mesh of wave vectors, from small non-diagonal supercells.")
@click.option(
    "--folded", is_flag=True, help="Give the branches of the file's cell, not of the primitive one."
)
@click.option("--displacement-angstrom", type=click.FloatRange(1e-4, 0.15), help="[default: 0.0106]")
@path_option
@click.option("--points", type=click.IntRange(2, 10_000), default=200, show_default=True)
@mesh_option("--q-mesh", "For the density of states and thermal sums.")
@click.option(
    "--splitting/--no-splitting", default=None, help="Of LO and TO modes. [default: for a polar insulator]"
)
@click.option("--save", type=PATH, help="Keep each finished displacement in this JSON file.")
@resume_option
@click.option("--output", type=PATH, help="Write phonopy's files into this folder.")
def phonons(**options: Any) -> None:
    """Compute the phonon dispersion and thermal properties.

    --kpts, --qpts and --bands are those of the file's cell. --density-tolerance defaults to 1e-6 here.
    """
    act("phonons", "phonons", options)


@commands.command()
@shared_options
@save_option
@resume_option
def dielectric(**options: Any) -> None:
    """Compute an insulator's Born charges and dielectric tensor."""
    act("dielectric", "dielectric", options)


@commands.command()
@shared_options
@save_option
@resume_option
@plot_option
@click.option("--max-energy-ev", type=click.FloatRange(0.01, 1000), default=12.0, show_default=True)
@click.option("--points", type=click.IntRange(2, 10_000), default=600, show_default=True, help="Of energy.")
@click.option(
    "--width-ev", type=click.FloatRange(1e-3, 10), default=0.15, show_default=True, help="Broadening."
)
@mesh_option("--optics-kpts", "The mesh of the spectrum. [default: twice the state's]")
@click.option("--optics-bands", type=click.IntRange(1), help="States at each of its points.")
def optics(**options: Any) -> None:
    """Compute the dielectric function of independent particles."""
    act("spectra", "optics", options)


@commands.command()
@shared_options
@click.option(
    "--axes", default="0 0 1; 1 0 0", show_default=True, help="Cartesian; energies count from the first."
)
@click.option("--self-consistent", is_flag=True, help="Converge each axis. [default: the force theorem]")
@click.option("--save", type=PATH, help="Keep each finished axis in this JSON file.")
@resume_option
def anisotropy(**options: Any) -> None:
    """Compute the magnetic anisotropy energy. --energy-tolerance-ev defaults to 2.7e-7 here."""
    act("magnetism", "anisotropy", options)


@commands.command()
@shared_options
@plot_option
@click.option(
    "--quantity", type=click.Choice(tuple(convergence.QUANTITIES)), default="energy", show_default=True
)
@click.option(
    "--tolerance",
    type=POSITIVE,
    help="[default: "
    + "; ".join(f"{name} {q.tolerance:g} {q.unit}".strip() for name, q in convergence.QUANTITIES.items())
    + "]",
)
@click.option(
    "--max-steps", type=click.IntRange(3, 100), default=8, show_default=True, help="Runs in each series."
)
@click.option("--save", type=PATH, help="Keep each finished run in this JSON file.")
@resume_option
def converge(**options: Any) -> None:
    """Raise the k-mesh, and then the cutoff, until a quantity settles. The options give the start."""
    act("convergence", "converge", options)


@commands.command()
@shared_options
def info(**options: Any) -> None:
    """Show what a run would choose, or what a stored state holds."""
    act("actions", "info", options)


@commands.command()
@json_option
def check(**options: Any) -> None:
    """Check the installation: run small crystals on the default device, against stored CPU figures."""
    act("actions", "check", options | {"cpu_devices": 1})


def run_command() -> None:
    seen = {"json": "--json" in sys.argv}  # a TOML file can ask for it too
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # type: ignore[assignment]
    try:
        commands(prog_name="jlapw", obj=seen)
    except (ValueError, OSError) as error:
        fail(str(error), BAD_INPUT, seen["json"])


def main() -> None:
    """Leaves without Python's clean-up, which takes a tenth of a short job. Every file is closed by then."""
    restart_with_huge_pages()
    try:
        run_command()
    except SystemExit as stop:
        if not isinstance(stop.code, int) or sys.gettrace() or sys.getprofile():
            raise
        with suppress(OSError):  # a closed pipe
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(stop.code)
