"""Which format a structure file is in."""

import re
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

from .text import decode

# For each format with a reader of its own: the module, which holds the function parse_<module>.
PARSERS = {
    "cif": "cif",
    "vasp": "poscar",
    "xsf": "xsf",
    "extxyz": "extxyz",
    "struct": "wien2k",
    "elk": "elk",
    "exciting": "exciting",
    "espresso-in": "espresso",
    "abinit-in": "abinit",
    "castep-cell": "castep",
}
_ALIASES = {
    "poscar": "vasp",
    "contcar": "vasp",
    "xyz": "extxyz",
    "wien2k": "struct",
    "elk-in": "elk",
    "mcif": "cif",
    "espresso": "espresso-in",
    "pwi": "espresso-in",
    "abinit": "abinit-in",
    "castep": "castep-cell",
}
_SUFFIXES = {
    ".cif": "cif",
    ".mcif": "cif",
    ".vasp": "vasp",
    ".poscar": "vasp",
    ".xsf": "xsf",
    ".axsf": "xsf",
    ".xyz": "extxyz",
    ".extxyz": "extxyz",
    ".struct": "struct",
    ".pwi": "espresso-in",
    ".abi": "abinit-in",
    ".cell": "castep-cell",
}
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
    if format in PARSERS:
        return format
    from .ase_formats import ASE_FORMATS

    if format not in ASE_FORMATS:
        close = get_close_matches(format, [*ASE_FORMATS, *_ALIASES], n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(PARSERS)}"
        raise ValueError(f"unknown or unsupported format {name!r}; {hint}")
    return format


def detect_format(name: str, data: bytes) -> str:
    """From a clear file name, else from the contents, else from what ASE makes of the name."""
    lower = name.lower()
    if Path(lower).suffix in _SUFFIXES:
        return _SUFFIXES[Path(lower).suffix]
    if lower in ("elk.in", "geometry.out"):
        return "elk"
    if lower == "input.xml":
        return "exciting"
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
