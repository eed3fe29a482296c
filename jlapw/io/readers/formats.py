"""Which format a structure file is in."""

import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from .text import decode


class Format(NamedTuple):
    module: str  # holds the function parse_<module>
    files: list[str]  # names that leave no doubt
    aliases: Sequence[str] = ()


# The formats with a reader of their own, under ASE's names.
FORMATS = {
    "cif": Format("cif", ["*.cif", "*.mcif"], ["mcif"]),
    "vasp": Format("poscar", ["*.vasp", "*.poscar"], ["poscar", "contcar"]),
    "xsf": Format("xsf", ["*.xsf", "*.axsf"]),
    "extxyz": Format("extxyz", ["*.xyz", "*.extxyz"], ["xyz"]),
    "struct": Format("wien2k", ["*.struct"], ["wien2k"]),
    "elk": Format("elk", ["elk.in", "geometry.out"], ["elk-in"]),
    "exciting": Format("exciting", ["input.xml"]),
    "espresso-in": Format("espresso", ["*.pwi"], ["espresso", "pwi"]),
    "abinit-in": Format("abinit", ["*.abi"], ["abinit"]),
    "castep-cell": Format("castep", ["*.cell"], ["castep"]),
}
_ALIASES = {alias: name for name, format in FORMATS.items() for alias in format.aliases}
# The first that matches decides.
_SIGNATURES = {
    "cif": r"^[ \t]*_cell[_.]length_a\s",
    "xsf": r"^[ \t]*primvec\s",
    "struct": r"^mode of calc=",
    "elk": r"^[ \t]*avec\s",
    "exciting": r"<basevect\b",
    "espresso-in": r"^[ \t]*&system\b",
    "extxyz": r"\A *\d+ *\n.*lattice *=",
    "abinit-out": r"^[ \t]*\.version .* of abinit",
    "abinit-in": r"(?<!\S)znucl[\s=]",
    "castep-cell": r"^[ \t]*%block[ \t]+lattice_(cart|abc)\b",
}
_FLEUR = rb"<fleurInput\b|^[ \t]*&(input|lattice)\s"


def named_format(name: str) -> str:
    """ASE's name for a format that the user asked for."""
    format = _ALIASES.get(name.lower(), name.lower())
    if format in FORMATS:
        return format
    from .ase_formats import ASE_FORMATS

    if format not in ASE_FORMATS:
        close = get_close_matches(format, [*ASE_FORMATS, *_ALIASES], n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(FORMATS)}"
        raise ValueError(f"unknown or unsupported format {name!r}; {hint}")
    return format


def detect_format(name: str, data: bytes) -> str:
    """From a clear file name, else from the contents, else from what ASE makes of the name."""
    lower = name.lower()
    for format, known in FORMATS.items():
        if lower in known.files or f"*{Path(lower).suffix}" in known.files:
            return format
    if "poscar" in lower or "contcar" in lower:
        return "vasp"
    with suppress(ValueError):  # binary formats have no text
        text = decode(data)
        for format, signature in _SIGNATURES.items():
            if re.search(signature, text, re.IGNORECASE | re.MULTILINE):
                return format
        data = text.encode()
    if re.search(_FLEUR, data, re.IGNORECASE | re.MULTILINE):
        raise ValueError("the input of FLEUR and of its inpgen is not read; save the structure as CIF or XSF")
    from ase.io.formats import UnknownFileTypeError, filetype, match_magic

    with suppress(UnknownFileTypeError):
        return named_format(match_magic(data).name)
    for spelling in (name, lower, name.upper()):
        with suppress(UnknownFileTypeError, ValueError):
            return named_format(filetype(f"./{spelling}", read=False))
    decode(data)  # an empty or binary file gets that message
    raise ValueError("the format is not recognised; name it, or use a suffix such as .cif, .vasp or .struct")
