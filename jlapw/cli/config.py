"""A TOML file of options. Its values become the text of flags, and so are checked as strictly."""

import re
import tomllib
from pathlib import Path
from typing import Any

import click

from jlapw.io.readers.text import decode, read_bytes
from jlapw.numerics.advice import suggestion, warn

_MAX_BYTES = 2**20
# tomllib's time and memory grow as the square of a dotted key's length.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){32}""")
_VECTORS = "moments", "axes", "total_moment", "directions"
_TABLES = {
    "hubbard_ev": '{Ni = {shell = "d", u = 6, j = 1}}',
    "nuclear_charges": "{Fe = 26.2}",
    "rmt_bohr": "{Si = 2.1}",
    "valence": '{Cu = ["3p", "3d", "4s"]}',
    "local_orbitals": '{Cu = ["p", "d"]}',
    "energy_shifts_ev": "{Cu = {d = 2.5}}",
}


def read_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Makes the file's values the defaults. Its keys are the flags' names; a table stands for SYMBOL=VALUE."""
    if path is None:
        return
    commands = [*context.find_root().command.commands.values(), context.command]  # type: ignore[attr-defined]
    parameters = (each for command in commands for each in command.params if each.name != "config")
    known = {str(option.name): option for option in parameters if isinstance(option, click.Option)}
    defaults = {}
    for spelling, value in _parse(path).items():
        key = spelling.replace("-", "_").lower()
        if key not in known:
            hint = suggestion(key[:80], known, "See --help.")
            raise ValueError(f"{path} has the unknown option {key[:80]!r}. {hint}")
        option = known[key]
        try:
            defaults[key] = _as_flag(option, value)
            if option in context.command.params:
                converted = option.type_cast_value(context, defaults[key])
                if option.callback:
                    option.callback(context, option, converted)
        except (ValueError, click.BadParameter) as error:
            cause = "" if key in _TABLES else f" {str(error)[:200].rstrip('.')}."
            raise ValueError(f"{path} has a wrong value for {key}.{cause} Give {_wanted(option)}.") from None
    context.default_map = defaults


def _parse(path: Path) -> dict[str, Any]:
    example = 'Write lines such as kpts = [4, 4, 4] and xc = "pbe".'
    try:
        data = read_bytes(path)
        if len(data) > _MAX_BYTES:
            raise ValueError("it exceeds 1 MiB")
        if not data.strip(b" \t\r\n\xef\xbb\xbf"):
            warn(f"{path} is empty, so it sets no option. {example}")
            return {}
        text = decode(data)
    except ValueError as error:
        cause = str(error).rpartition(";")[0] or error  # the readers' cure is for a structure
        raise ValueError(f"{path} is no readable file of options: {cause}. {example}") from error
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply for a file of options. {example}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}. {example}") from error


def _as_flag(option: click.Option, value: Any) -> str | list[str]:
    if option.name in _TABLES and isinstance(value, dict):
        return [f"{key}={_words(item)}" for key, item in value.items()]
    if option.name == "core_hole" and isinstance(value, dict | list):
        return _words(value)
    if option.name in _VECTORS and isinstance(value, list):
        if any(isinstance(row, list) for row in value):
            return "".join(f"{_words(row)}; " for row in value)
        return " ".join(map(_word, value))
    if option.multiple or option.nargs > 1:
        if isinstance(value, str) and option.nargs > 1:
            return value.replace(",", " ").split()
        return [_word(item) for item in (value if isinstance(value, list) else [value])]
    return str(value) if option.is_flag and isinstance(value, bool) else _word(value)


def _words(item: Any) -> str:
    if isinstance(item, dict):
        return ",".join(f"{key}:{_word(value)}" for key, value in item.items())
    return ",".join(map(_word, item if isinstance(item, list) else [item]))


def _word(value: Any) -> str:
    if type(value) not in (str, int, float) or value != value:
        names = {list: "A list", dict: "A table", bool: "True or false", float: "NaN"}
        raise ValueError(f"{names.get(type(value), 'A date or time')} does not fit there")
    return str(value)


def _wanted(option: click.Option) -> str:
    if option.name in _TABLES:
        return f"a table by element or label, as in {option.name} = {_TABLES[option.name]}"
    if option.name in _VECTORS:
        return "numbers, or vectors as in [[0, 0, 1], [1, 0, 0]]"
    if option.is_flag:
        return "true or false"
    if isinstance(option.type, click.Choice):
        return "one of " + ", ".join(f'"{choice}"' for choice in option.type.choices)
    if option.name == "core_hole":
        return 'a table, as in core_hole = {atom = 0, level = "1s", electrons = 1.0}'
    if option.name == "batch":
        return '"auto", "all" or a whole number'
    kinds = {"integer": "whole number", "float": "number"}
    kind = kinds.get(option.type.name.split()[0], "string")
    if option.multiple or option.nargs > 1:
        return f"a list of {kind}s" if option.multiple else f"a list of {option.nargs} {kind}s"
    return f"one {kind}"
