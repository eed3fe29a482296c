"""Options that the commands share, from flags or a TOML file."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from click import option

from jlapw.cli.config import read_config

# Exit codes
BAD_INPUT = 2
FAILED = 3

Options = dict[str, Any]
Decorator = Callable[[Callable[..., Any]], Any]
PATH = click.Path(path_type=Path)
POSITIVE = click.FloatRange(0, min_open=True)


def _species(word: str) -> str:
    """An element in either case, or a label as it is typed."""
    from ase.data import atomic_numbers  # with NumPy, too slow for --help

    return word.capitalize() if word.capitalize() in atomic_numbers else word


def _table(name: str, example: str, convert: Callable[[str], Any], text: str) -> Decorator:
    """A repeatable option SYMBOL=VALUE, which gives a dict."""

    def parse(_: click.Context, __: click.Parameter, items: Any) -> dict[str, Any] | None:
        pairs = (item.split("=") for item in items)
        try:
            return {_species(symbol.strip()): convert(value) for symbol, value in pairs} or None
        except ValueError:
            raise click.BadParameter(f"write it as {example}.") from None

    return option(name, multiple=True, metavar=example, callback=parse, help=text)


def _switch(name: str, text: str) -> Decorator:
    """--name and --no-name. Without either it is None."""
    return option(f"--{name}/--no-{name}", default=None, help=text)


def words(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def _letters(text: str) -> list[str]:
    return list("".join(words(text)))


def _shifts(text: str) -> dict[str, float]:
    return {channel: float(shift) for channel, shift in (word.split(":") for word in words(text))}


def vectors(text: Any, flag: str) -> list[list[float]]:
    """From '0 0 2; 0 2 0'."""
    with suppress(ValueError):
        rows = [[float(word) for word in words(row)] for row in str(text).split(";") if row.strip()]
        if rows and all(len(row) == 3 and all(map(math.isfinite, row)) for row in rows):
            return rows
    raise ValueError(f"{flag} is {text!r}: give vectors of three numbers, as in {flag} '0 0 1; 1 0 0'.")


def _fields(text: str, **kinds: type) -> dict[str, Any]:
    """From values in order, as in "d,6", or from a table, which arrives as "shell:d,u:6". "none" is {}.

    The first two fields are required.
    """
    parts = words(text)
    if parts == ["none"]:
        return {}
    given = dict(part.split(":") for part in parts) if ":" in text else dict(zip(kinds, parts))
    if len(given) < len(parts) or not set(list(kinds)[:2]) <= given.keys() <= kinds.keys():
        raise ValueError(text)
    return {name: kinds[name](value) for name, value in given.items()}


def _hubbard(text: str) -> dict[str, Any] | None:
    return _fields(text, shell=str, u=float, j=float) or None


def _core_hole(_: click.Context, parameter: click.Parameter, text: str | None) -> dict[str, Any] | None:
    with suppress(ValueError):
        return None if text is None else _fields(text, atom=int, level=str, electrons=float, spin=str)
    raise click.BadParameter(f"write it as {parameter.metavar}, as in 0,1s or 3,2p3/2,0.5.")


def _batch(text: str) -> str | int:
    return text if text in ("auto", "all") else int(text)


def _choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


_EXCHANGE_MESH = option(
    "--qpts", type=int, nargs=3, help="A coarser mesh for exact exchange. [default: --kpts]"
)
_PHYSICS = [
    option(
        "--xc",
        type=_choice("lda", "vwn", "pbe", "pbesol", "scan", "r2scan", "mbj", "hse06", "pbe0", "hf"),
        help="Functional. [default: pbe]",
    ),
    option("--exchange-fraction", type=float, help="Of exact exchange, in place of the hybrid's own."),
    option("--screening-per-bohr", type=float, help="Of exact exchange, in place of the hybrid's own."),
    option("--relativity", type=_choice("scalar", "spin-orbit", "none"), help="[default: scalar]"),
    _switch("spin", "Magnetism. [default: if there are moments]"),
    option(
        "--moments",
        metavar="'M1 M2 ...'",
        type=click.UNPROCESSED,
        help="Starting moments in Bohr magnetons: one for each atom, or one for all. "
        "Vectors, as in '0 0 2; 0 2 0', are non-collinear.",
    ),
    option(
        "--axis",
        type=float,
        nargs=3,
        metavar="X Y Z",
        help="Of the magnetisation, with spin-orbit coupling. [default: the file's, or z]",
    ),
    option(
        "--total-moment",
        metavar="M|'X Y Z'|none",
        help="Fix the cell's spin moment, in Bohr magnetons. [default: the file's]",
    ),
    option(
        "--directions",
        metavar="'X Y Z; ...'|none",
        help="Fix the direction of each sphere's moment, as in '0 0 1; 1 0 0'. Zeros leave an atom free.",
    ),
    _table(
        "--hubbard-ev",
        "Ni=d,6,1",
        _hubbard,
        "The shell, U and J of DFT+U; Ni=none removes a stored one. Repeatable. "
        "Here and below, a label such as Ni2 may stand for the element.",
    ),
    option(
        "--order-orbitals",
        is_flag=True,
        help="With U, start partly filled shells in an ordered state, lowering the symmetry as needed.",
    ),
    option(
        "--occupations", type=PATH, help="A JSON file of starting matrices for DFT+U, as --json reports them."
    ),
    option(
        "--core-hole",
        metavar="ATOM,LEVEL[,ELECTRONS[,SPIN]]|none",
        callback=_core_hole,
        help="As in 0,1s. Its electrons go into the bands, unless --charge removes them. It turns spin on.",
    ),
    option("--charge", type=float, help="Electrons that the cell lacks. [default: 0]"),
    _table(
        "--nuclear-charges", "Fe=26.2", float, "A virtual crystal: within 1 of the element's. Repeatable."
    ),
    _switch("dipole-correction", "For a slab. [default: off]"),
    option("--electric-field-v-per-angstrom", type=float, help="Along a slab's normal."),
    option("--smearing", type=_choice("fermi-dirac", "gaussian"), help="[default: fermi-dirac]"),
    option("--smearing-ev", type=POSITIVE, help="Width (kT). [default: 0.136]"),
    option("--precision", type=_choice("fast", "normal", "high"), help="[default: normal]"),
    option("--kpts", type=int, nargs=3, help="The k-mesh. [default: by precision]"),
    _EXCHANGE_MESH,
    option("--kshift", type=float, nargs=3, help="The shift of the k-mesh, in its steps."),
    option("--kspacing-per-angstrom", type=POSITIVE, help="Instead of --kpts; includes 2 pi."),
    _table("--rmt-bohr", "Si=2.1", float, "A sphere's radius. Repeatable."),
    _table("--valence", "Cu=3p,3d,4s", words, "Valence shells. Repeatable."),
    _table("--local-orbitals", "Cu=p,d", _letters, "Channels with a second energy derivative. Repeatable."),
    _table(
        "--energy-shifts-ev", "Cu=d:2.5,f:10", _shifts, "Added to the linearisation energies. Repeatable."
    ),
    option("--rkmax", type=float, help="Smallest radius times K_max."),
    option("--lmax-apw", type=int),
    option("--lmax-lapw", type=int, help="The highest l whose slope is matched too."),
    option("--lmax-potential", type=int),
    option("--gmax-per-bohr", type=float, help="Cutoff of density and potential."),
    option("--augmentation", type=_choice("apw+lo", "lapw")),
    _switch("p-half", "p1/2 local orbitals, with spin-orbit coupling. [default: on]"),
    option("--bands", type=int, help="States at each k and spin."),
    _switch("symmetry", "[default: on]"),
]
_NUMERICS = [
    option("--eigensolver", type=_choice("davidson", "lanczos", "dense"), default="davidson"),
    option("--damping", type=POSITIVE, help="Of the density mixer. [default: 0.7]"),
    option("--max-iterations", type=click.IntRange(1), help="[default: 100]"),
    option("--energy-tolerance-ev", type=POSITIVE, help="[default: 2.7e-5]"),
    option("--density-tolerance", type=POSITIVE, help="[default: 1e-5]"),
    option(
        "--cpu-devices",
        type=click.IntRange(1, 1024),
        help="Split the CPU into JAX devices. Without it, the k-points are shared over the cores.",
    ),
    option("--batch", type=_batch, default="auto", metavar="auto|all|N", help="Spins and k-points at once."),
    option("--cache/--no-cache", default=True, help="Keep compiled programs on disk."),
]
json_option = option(
    "--json", is_flag=True, help="Print one JSON object, and nothing else, on standard output."
)
_GENERAL = [
    click.argument("file", type=PATH),
    option(
        "--config",
        type=PATH,
        callback=read_config,
        is_eager=True,
        expose_value=False,
        help="A TOML file of options. Flags override it.",
    ),
    option("--format", help="ASE's name of the file's format, if its name does not tell."),
    option(
        "--symmetry-tolerance-angstrom",
        type=float,
        help="Make exact the symmetry that the file has within this; 0 for none. [default: by its digits]",
    ),
    option("--primitive", is_flag=True, help="Use the primitive cell of the file's structure."),
    json_option,
    option("--overwrite", is_flag=True, help="Allow output files to replace existing ones."),
]


def shared_options(command: Callable[..., Any], without: Any = None) -> Callable[..., Any]:
    for parameter in reversed(_GENERAL + _PHYSICS + _NUMERICS):
        if parameter is not without:
            command = parameter(command)
    return command


def phonon_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The shared options but --qpts, which for phonons is their own mesh."""
    return shared_options(command, without=_EXCHANGE_MESH)
