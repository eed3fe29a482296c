"""Options that the commands share, from flags or a TOML file."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from jlapw.cli.config import read_config

BAD_INPUT = 2
FAILED = 3  # exit codes
Options = dict[str, Any]
POSITIVE = click.FloatRange(0, min_open=True)


def _species(word: str) -> str:
    """An element in either case, or a label as it is typed."""
    from ase.data import atomic_numbers  # with NumPy, too slow for --help

    return word.capitalize() if word.capitalize() in atomic_numbers else word


def _pairs(
    convert: Callable[[str], Any],
) -> Callable[[click.Context, click.Parameter, Any], dict[str, Any] | None]:
    def parse(_: click.Context, parameter: click.Parameter, items: Any) -> dict[str, Any] | None:
        try:
            return {
                _species(symbol.strip()): convert(value)
                for symbol, value in (item.split("=") for item in items)
            } or None
        except ValueError:
            raise click.BadParameter(f"write it as {parameter.metavar}.") from None

    return parse


def words(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def _shifts(text: str) -> dict[str, float]:
    return {channel: float(shift) for channel, shift in (word.split(":") for word in words(text))}


def vectors(text: Any, flag: str) -> list[list[float]]:
    """From '0 0 2; 0 2 0'."""
    with suppress(ValueError):
        rows = [[float(word) for word in words(row)] for row in str(text).split(";") if row.strip()]
        if rows and all(len(row) == 3 and all(map(math.isfinite, row)) for row in rows):
            return rows
    raise ValueError(f"{flag} is {text!r}: give vectors of three numbers, as in {flag} '0 0 1; 1 0 0'.")


def _hubbard(text: str) -> dict[str, Any] | None:
    """From "d,6,1" or "d,6", or from a table, which arrives as "shell:d,u:6,j:1"."""
    parts = words(text)
    names = "shell", "u", "j"
    if parts == ["none"]:
        return None
    given = dict(part.split(":") for part in parts) if ":" in text else dict(zip(names, parts))
    if len(given) < len(parts) or not {"shell", "u"} <= given.keys() <= set(names):
        raise ValueError(text)
    return {name: value if name == "shell" else float(value) for name, value in given.items()}


def _core_hole(_: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, Any] | None:
    """From "0,1s,0.5,up" or its beginning, or from a table, which arrives as "atom:0,level:1s". "none" is {}."""
    if text is None or words(text) == ["none"]:
        return None if text is None else {}
    kinds: dict[str, Any] = {"atom": int, "level": str, "electrons": float, "spin": str}
    with suppress(ValueError, KeyError):
        parts = words(text)
        given = dict(part.split(":") for part in parts) if ":" in text else dict(zip(kinds, parts))
        if len(given) == len(parts) and {"atom", "level"} <= given.keys():
            return {name: kinds[name](value) for name, value in given.items()}
    raise click.BadParameter(f"write it as {parameter.metavar}, as in 0,1s or 3,2p3/2,0.5.")


def _batch(text: str) -> str | int:
    return text if text in ("auto", "all") else int(text)


def _choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


_EXCHANGE_MESH = click.option(
    "--qpts", type=int, nargs=3, help="A coarser mesh for exact exchange. [default: --kpts]"
)
_PHYSICS = [
    click.option(
        "--xc",
        type=_choice("lda", "vwn", "pbe", "pbesol", "scan", "r2scan", "mbj", "hse06", "pbe0", "hf"),
        help="Functional. [default: pbe]",
    ),
    click.option("--exchange-fraction", type=float, help="Of exact exchange, in place of the hybrid's own."),
    click.option("--screening-per-bohr", type=float, help="Of exact exchange, in place of the hybrid's own."),
    click.option("--relativity", type=_choice("scalar", "spin-orbit", "none"), help="[default: scalar]"),
    click.option("--spin/--no-spin", default=None, help="Magnetism. [default: if there are moments]"),
    click.option(
        "--moments",
        metavar="'M1 M2 ...'",
        type=click.UNPROCESSED,
        help="Starting moments in Bohr magnetons: one for each atom, or one for all. "
        "Vectors, as in '0 0 2; 0 2 0', are non-collinear.",
    ),
    click.option(
        "--axis",
        type=float,
        nargs=3,
        metavar="X Y Z",
        help="Of the magnetisation, with spin-orbit coupling. [default: the file's, or z]",
    ),
    click.option(
        "--total-moment",
        metavar="M|'X Y Z'|none",
        help="Fix the cell's spin moment, in Bohr magnetons. [default: the file's]",
    ),
    click.option(
        "--directions",
        metavar="'X Y Z; ...'|none",
        help="Fix the direction of each sphere's moment, as in '0 0 1; 1 0 0'. Zeros leave an atom free.",
    ),
    click.option(
        "--hubbard-ev",
        multiple=True,
        metavar="Ni=d,6,1",
        callback=_pairs(_hubbard),
        help="The shell, U and J of DFT+U; Ni=none removes a stored one. Repeatable. "
        "Here and below, a label such as Ni2 may stand for the element.",
    ),
    click.option(
        "--order-orbitals",
        is_flag=True,
        help="With U, start partly filled shells in an ordered state, lowering the symmetry as needed.",
    ),
    click.option(
        "--occupations",
        type=click.Path(path_type=Path),
        help="A JSON file of starting matrices for DFT+U, as --json reports them.",
    ),
    click.option(
        "--core-hole",
        metavar="ATOM,LEVEL[,ELECTRONS[,SPIN]]|none",
        callback=_core_hole,
        help="As in 0,1s. Its electrons go into the bands, unless --charge removes them. It turns spin on.",
    ),
    click.option("--charge", type=float, help="Electrons that the cell lacks. [default: 0]"),
    click.option(
        "--dipole-correction/--no-dipole-correction", default=None, help="For a slab. [default: off]"
    ),
    click.option("--electric-field-v-per-angstrom", type=float, help="Along a slab's normal."),
    click.option("--smearing", type=_choice("fermi-dirac", "gaussian"), help="[default: fermi-dirac]"),
    click.option("--smearing-ev", type=POSITIVE, help="Width (kT). [default: 0.136]"),
    click.option("--precision", type=_choice("fast", "normal", "high"), help="[default: normal]"),
    click.option("--kpts", type=int, nargs=3, help="The k-mesh. [default: by precision]"),
    _EXCHANGE_MESH,
    click.option("--kshift", type=float, nargs=3, help="The shift of the k-mesh, in its steps."),
    click.option("--kspacing-per-angstrom", type=POSITIVE, help="Instead of --kpts; includes 2 pi."),
    click.option(
        "--rmt-bohr",
        multiple=True,
        metavar="Si=2.1",
        callback=_pairs(float),
        help="A sphere's radius. Repeatable.",
    ),
    click.option(
        "--valence",
        multiple=True,
        metavar="Cu=3p,3d,4s",
        callback=_pairs(words),
        help="Valence shells. Repeatable.",
    ),
    click.option(
        "--local-orbitals",
        multiple=True,
        metavar="Cu=p,d",
        callback=_pairs(lambda text: list("".join(words(text)))),
        help="Channels with a second energy derivative. Repeatable.",
    ),
    click.option(
        "--energy-shifts-ev",
        multiple=True,
        metavar="Cu=d:2.5,f:10",
        callback=_pairs(_shifts),
        help="Added to the linearisation energies. Repeatable.",
    ),
    click.option("--rkmax", type=float, help="Smallest radius times K_max."),
    click.option("--lmax-apw", type=int),
    click.option("--lmax-lapw", type=int, help="The highest l whose slope is matched too."),
    click.option("--lmax-potential", type=int),
    click.option("--gmax-per-bohr", type=float, help="Cutoff of density and potential."),
    click.option("--augmentation", type=_choice("apw+lo", "lapw")),
    click.option(
        "--p-half/--no-p-half",
        default=None,
        help="p1/2 local orbitals, with spin-orbit coupling. [default: on]",
    ),
    click.option("--bands", type=int, help="States at each k and spin."),
    click.option("--symmetry/--no-symmetry", default=None, help="[default: on]"),
]
_NUMERICS = [
    click.option("--eigensolver", type=_choice("davidson", "lanczos", "dense"), default="davidson"),
    click.option("--damping", type=POSITIVE, help="Of the density mixer. [default: 0.7]"),
    click.option("--max-iterations", type=click.IntRange(1), help="[default: 100]"),
    click.option("--energy-tolerance-ev", type=POSITIVE, help="[default: 2.7e-5]"),
    click.option("--density-tolerance", type=POSITIVE, help="[default: 1e-5]"),
    click.option(
        "--cpu-devices",
        type=click.IntRange(1, 1024),
        help="Split the CPU into JAX devices. Without it, the k-points are shared over the cores.",
    ),
    click.option(
        "--batch", type=_batch, default="auto", metavar="auto|all|N", help="Spins and k-points at once."
    ),
    click.option("--cache/--no-cache", default=True, help="Keep compiled programs on disk."),
]
json_option = click.option(
    "--json", is_flag=True, help="Print one JSON object, and nothing else, on standard output."
)
_GENERAL = [
    click.argument("file", type=click.Path(path_type=Path)),
    click.option(
        "--config",
        type=click.Path(path_type=Path),
        callback=read_config,
        is_eager=True,
        expose_value=False,
        help="A TOML file of options. Flags override it.",
    ),
    click.option("--format", help="ASE's name of the file's format, if its name does not tell."),
    click.option(
        "--symmetry-tolerance-angstrom",
        type=float,
        help="Make exact the symmetry that the file has within this; 0 for none. [default: by its digits]",
    ),
    click.option("--primitive", is_flag=True, help="Use the primitive cell of the file's structure."),
    json_option,
    click.option("--overwrite", is_flag=True, help="Allow output files to replace existing ones."),
]


def shared_options(command: Callable[..., Any], without: Any = None) -> Callable[..., Any]:
    for option in reversed(_GENERAL + _PHYSICS + _NUMERICS):
        if option is not without:
            command = option(command)
    return command


def phonon_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The shared options but --qpts, which for phonons is their own mesh."""
    return shared_options(command, without=_EXCHANGE_MESH)


def mesh_option(name: str, text: str) -> Callable[..., Any]:
    return click.option(name, type=click.IntRange(1), nargs=3, help=text)
