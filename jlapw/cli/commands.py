"""The commands and their own options. It imports no JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click
from click import option

from jlapw.cli.launch import act
from jlapw.cli.options import PATH, POSITIVE, Decorator, json_option, phonon_options, shared_options
from jlapw.properties.convergence import QUANTITIES
from jlapw.version import VERSION

_ON_GRID = "density", "magnetisation", *(f"magnetisation-{x}" for x in "xyz"), "potential", "electrostatic"
_TOLERANCES = [f"{name} {each.tolerance:g} {each.unit}".strip() for name, each in QUANTITIES.items()]

_with_default = partial(option, show_default=True)
_plot = option("--plot", type=PATH, help="Draw the result in this .png, .pdf or .svg file.")
_path = option("--path", help="Special points, such as GXWLGK. [default: the lattice's standard path]")
_element = option("--element", help="Or a label: take each of its inequivalent sites.")
_atom = option(
    "--atom", type=click.IntRange(0), multiple=True, help="Take only this atom, counted from 0. Repeatable."
)
_seed = option(
    "--output", type=PATH, help="The seed of the files, as in folder/si. [default: the name of FILE]"
)
_band_range = option(
    "--band-range",
    type=click.IntRange(0, 100_000),
    nargs=2,
    metavar="FIRST LAST",
    help="Use these bands, counted from 0, with the last. [default: chosen]",
)


def _mesh(name: str, text: str) -> Decorator:
    return option(name, type=click.IntRange(1), nargs=3, help=text)


_hole_supercell = _mesh("--supercell", "[default: the least with 5.8 angstrom between the holes]")
_berry_kpts = _mesh("--berry-kpts", "The mesh of the Berry phases. [default: the state's]")


def _save(part: str = "") -> Decorator:
    """--save and --resume. A command of many runs names the `part` that each of them finishes."""
    of_one_run = "Store the result in this HDF5 file, along the way too."
    text = f"Keep each finished {part} in this JSON file." if part else of_one_run
    save = option("--save", type=PATH, help=text)
    resume = option("--resume", is_flag=True, help="Continue the file of --save, if it exists.")
    return lambda function: save(resume(function))


@click.group()
@click.version_option(VERSION)
def commands() -> None:
    """All-electron, full-potential LAPW. FILE is a structure, or a state stored with --save."""


def _command(module: str, shared: Decorator = shared_options) -> Decorator:
    """The decorated function gives the name and the help. Its namesake in `jlapw.cli.<module>` does the work."""

    def declare(function: Callable[..., Any]) -> click.Command:
        command = commands.command()(shared(function))
        command.callback = lambda **options: act(module, function.__name__, options)
        return command

    return declare


@_command("actions")
@_save()
@option("--initial", type=PATH, help="Start from this stored state, of another mesh or a nearby geometry.")
@option("--forces", is_flag=True, help="Also give forces and stress, and the torque on --axis.")
@option("--constant-cutoff", is_flag=True, help="With --forces, give the stress as the slope of E(strain).")
@option("--core-levels", is_flag=True)
@option("--efg", is_flag=True, help="Also give electric field gradients.")
@option("--work-function", is_flag=True, help="Also give that of each face of a slab, and its dipole.")
@option("--grid", type=PATH, help="Write --grid-quantity to this .cube or .xsf file.")
@option("--grid-quantity", type=click.Choice(_ON_GRID), default="density")
@option("--grid-spacing-angstrom", type=POSITIVE, default=0.1)
def scf() -> None:
    """Find the ground state."""


@_command("geometry")
@_save()
@option("--output", type=PATH, help="Write the relaxed structure to this file, in a format of ASE.")
@option("--cell", is_flag=True, help="Relax the cell too.")
@option("--fix", type=int, multiple=True, help="Hold this atom, counted from 0. Repeatable.")
@_with_default("--fmax-ev-per-angstrom", type=POSITIVE, default=0.01)
@_with_default("--smax-gpa", type=POSITIVE, default=0.06)
@_with_default("--max-steps", type=click.IntRange(1), default=100, help="Force calls.")
def relax() -> None:
    """Relax the positions, and with --cell the cell."""


@_command("spectra")
@_plot
@_path
@_with_default("--points", type=click.IntRange(2, 10_000), default=120)
@option("--edges", is_flag=True, help="Also search the whole zone for the gap, and give the masses there.")
@option("--characters", is_flag=True, help="Give the weights on atoms and l, and draw fat bands.")
@option("--character", multiple=True, metavar="'Si p'", help="Draw only this character. Repeatable.")
@option("--spin-component", type=click.Choice(("x", "y", "z")), help="Colour spinor bands by it.")
def bands() -> None:
    """Compute the band structure."""


@_command("spectra")
@_plot
@_mesh("--dos-kpts", "The mesh of the density of states. [default: twice the state's]")
@_with_default("--method", type=click.Choice(("gaussian", "tetrahedron")), default="gaussian")
@_with_default(
    "--width-ev", type=POSITIVE, default=0.15, help="Of the Gaussians, and of four steps in energy."
)
def dos() -> None:
    """Compute the total and the projected density of states."""


@_command("geometry")
@_plot
@_with_default(
    "--volume-range", type=POSITIVE, nargs=2, default=(0.94, 1.06), help="As ratios of the file's volume."
)
@_save("volume")
@_with_default("--volumes", type=click.IntRange(4, 100), default=7)
def eos() -> None:
    """Fit an equation of state."""


@_command("phonons", phonon_options)
@_plot
@_mesh("--supercell", "[default: 2 2 2]")
@_mesh("--qpts", "Instead of --supercell: a mesh of wave vectors, from small non-diagonal supercells.")
@option("--folded", is_flag=True, help="Give the branches of the file's cell, not of the primitive one.")
@option("--displacement-angstrom", type=click.FloatRange(1e-4, 0.15), help="[default: 0.0106]")
@_path
@_with_default("--points", type=click.IntRange(2, 10_000), default=200)
@_mesh("--q-mesh", "For the density of states and thermal sums.")
@option(
    "--splitting/--no-splitting", default=None, help="Of LO and TO modes. [default: for a polar insulator]"
)
@_save("displacement")
@option("--output", type=PATH, help="Write phonopy's files into this folder.")
def phonons() -> None:
    """Compute the phonon dispersion and thermal properties.

    --kpts, --qpts and --bands are those of the file's cell. --density-tolerance defaults to 1e-6 here.
    """


@_command("elasticity")
@_save("move")
def gamma_phonons() -> None:
    """Compute the phonons at the zone's centre, by linear response."""


@_command("elasticity")
@_save("move")
def elastic() -> None:
    """Compute the elastic constants of a relaxed crystal."""


@_command("elasticity")
@_save("move")
def piezoelectric() -> None:
    """Compute the piezoelectric tensor of a relaxed insulator."""


@_command("frames")
@option("--output", type=PATH, help="The extended XYZ file of the results. Required.")
@option("--resume", is_flag=True, help="Continue the file of --output, if it exists.")
@_with_default("--part", default="1/1", help="3/8 takes every eighth frame from the third, for a job array.")
def frames() -> None:
    """Compute the energy, forces and stress of every structure in FILE, with one discretisation."""


@_command("spectra")
@_save()
def dielectric() -> None:
    """Compute an insulator's Born charges and dielectric tensor."""


@_command("spectra")
@_save()
@_plot
@_with_default("--max-energy-ev", type=click.FloatRange(0.01, 1000), default=12.0)
@_with_default("--points", type=click.IntRange(2, 10_000), default=600, help="Of energy.")
@_with_default("--width-ev", type=click.FloatRange(1e-3, 10), default=0.15, help="Broadening.")
@_mesh("--optics-kpts", "The mesh of the spectrum. [default: twice the state's]")
@option("--optics-bands", type=click.IntRange(1), help="States at each of its points.")
def optics() -> None:
    """Compute the dielectric function of independent particles."""


@_command("magnetism")
@_with_default("--axes", default="0 0 1; 1 0 0", help="Cartesian; energies count from the first.")
@option("--self-consistent", is_flag=True, help="Converge each axis. [default: the force theorem]")
@_save("axis")
def anisotropy() -> None:
    """Compute the magnetic anisotropy energy. --energy-tolerance-ev defaults to 2.7e-7 here."""


@_command("convergence")
@_plot
@_with_default("--quantity", type=click.Choice(tuple(QUANTITIES)), default="energy")
@option("--tolerance", type=POSITIVE, help=f"[default: {'; '.join(_TOLERANCES)}]")
@_with_default("--max-steps", type=click.IntRange(3, 100), default=8, help="Runs in each series.")
@_save("run")
def converge() -> None:
    """Raise the k-mesh, and then the cutoff, until a quantity settles. The options give the start."""


@_command("actions")
def info() -> None:
    """Show what a run would choose, or what a stored state holds."""


@_command("hyperfine")
@_save()
@option(
    "--nucleus",
    multiple=True,
    metavar="57Fe|57Fe=0.16",
    help="For its element, with a quadrupole moment in barn if given. Repeatable. [default: the usual one]",
)
def hyperfine() -> None:
    """Compute contact densities, hyperfine fields and quadrupole splittings."""


@_command("core_spectra")
@_element
@_atom
@_with_default("--level", default="1s", help="Such as 1s, 2p or 2p3/2.")
@_hole_supercell
@option("--hole-spin", type=click.Choice(("down", "up", "both")), help="[default: the atom's minority]")
@option(
    "--dielectric-constant", type=click.FloatRange(1), help="Of an insulator's electrons. [default: computed]"
)
@_save("site")
def xps() -> None:
    """Compute core-level binding energies. By default, of every atom that has the level in its core.

    --kpts and --bands are those of the file's cell.
    """


@_command("core_spectra")
@_plot
@_element
@_atom
@option("--edge", help="K, L1, L2, L3, L23, M1 to M5, M45 and so on. [default: K]")
@_hole_supercell
@option(
    "--hole-electrons",
    type=click.FloatRange(0, 1),
    help="0.5 for half a hole, 0 for none. [default: 1; 0 in emission]",
)
@option("--remove-electron", is_flag=True, help="Leave the cell charged. [default: put it into the bands]")
@option("--emission", is_flag=True, help="Give the emission spectrum, from the ground state.")
@_with_default("--span-ev", type=click.FloatRange(0.5, 250), default=30.0, help="From the edge.")
@_with_default(
    "--width-ev", type=click.FloatRange(0, 25), default=0.5, help="Half width, of the hole's lifetime."
)
@option("--width-growth", type=click.FloatRange(0, 0.5), default=0.0, help="In eV for each eV from the edge.")
@option("--resolution-ev", type=click.FloatRange(0, 25), default=0.0, help="Full width of a Gaussian.")
@_mesh("--xas-kpts", "The mesh of the spectrum. [default: that of --kpts; twice that without a hole]")
@option("--xas-kshift", type=click.FloatRange(-1, 1), nargs=3, help="Its shift, in mesh steps.")
@_save("site")
def xas() -> None:
    """Compute X-ray absorption with a core hole on each site, its dichroism, or emission.

    --kpts, --xas-kpts and --bands are those of the file's cell. A stored state that has a hole is taken as it is.
    """


@_command("hand_offs")
@_save()
@_seed
@_mesh("--wannier-kpts", "The mesh of the Wannier functions. [default: the state's]")
@_band_range
@option("--projections", multiple=True, metavar="Fe:s,p,d", help="Repeatable. [default: automatic]")
@option("--frozen-window-ev", type=float, nargs=2, metavar="LOW HIGH", help="From the Fermi level.")
def wannier() -> None:
    """Write all that wannier90.x needs."""


@_command("hand_offs")
@_save()
@_berry_kpts
def polarisation() -> None:
    """Compute an insulator's polarisation from the Berry phase."""


@_command("hand_offs")
@_save()
@_plot
@_berry_kpts
@_band_range
@_with_default(
    "--normal", type=click.IntRange(0, 2), default=2, help="The lattice vector normal to the plane."
)
@option("--height", type=click.FloatRange(-1, 1), default=0.0, help="The plane's fractional k along it.")
@option("--z2-indices", is_flag=True, help="Also give the strong and the weak indices of a solid.")
def topology() -> None:
    """Compute Wilson loops on a plane of the zone, with its Chern number and Z2 index."""


@_command("hand_offs")
@_save()
@_seed
@_mesh("--transport-kpts", "The mesh of the bands. [default: twice the state's]")
@option("--transport-bands", type=click.IntRange(1), help="States at each of its points.")
def boltztrap() -> None:
    """Write the input of BoltzTraP2."""


@_command("hand_offs")
@_save()
@_plot
@option("--output", type=PATH, help="The .bxsf file. [default: by the name of FILE]")
@_mesh("--fermi-kpts", "The mesh of the bands. [default: twice the state's]")
def fermi_surface() -> None:
    """Write a metal's Fermi surface for XCrySDen and FermiSurfer."""


@commands.command()
@json_option
def check(**options: Any) -> None:
    """Check the installation: run small crystals on the default device, against stored CPU figures."""
    act("installation", "check", options | {"cpu_devices": 1})
