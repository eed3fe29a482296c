"""CIF text as data blocks of tagged columns, with every value kept as it is printed."""

import re
from typing import Any

from gemmi import cif

Block = dict[str, list[str]]

UNKNOWN = ("?", ".", "")

_STRUCTURAL = ("_atom_site", "_cell_length", "_cell_angle", "_symmetry", "_space_group")
_AUXILIARY = ("_cell_", "_magnetic_atom_site", "_chemical_formula_sum", "_exptl_crystal_density_diffrn")
_USED = _STRUCTURAL + _AUXILIARY
_STATEMENT = re.compile(r"^[ \t]*(loop_(?:\s+_\S+)+|_\S+|data_)", re.I | re.M)


def parse_blocks(text: str) -> list[Block]:
    """Tags are in lower case with underscores for dots. A single value is a column of length one.

    The block's name is under "data_".
    """
    text = re.sub(r"(?<=[xyzXYZ\d],)[ \t]+", "", text)  # an unquoted x, y, z is one value
    try:
        document = cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError):
        document = _read_repaired(text)
    return [_columns(block) for block in document]


def column(block: Block, *tags: str) -> list[str]:
    """The values of the first of the tags that has known ones."""
    columns = (block.get(tag, []) for tag in tags)
    return next((values for values in columns if any(value not in UNKNOWN for value in values)), [])


def first_value(block: Block, *tags: str, default: str = "") -> str:
    return (column(block, *tags) or [default])[0]


def _columns(block: cif.Block) -> Block:
    columns: Block = {"data_": [block.name.strip()]}
    for item in block:
        pair: Any = item.pair or ()
        tags = item.loop.tags if item.loop else pair[:1]
        values = item.loop.values if item.loop else pair[1:]
        for index, tag in enumerate(tags):
            tag = tag.lower().replace(".", "_")
            if tag.startswith(_USED):
                words = [v if v in UNKNOWN else cif.as_string(v).strip() for v in values[index :: len(tags)]]
                if columns.get(tag, words) != words and tag.startswith(_STRUCTURAL):
                    raise ValueError(f"{tag} is given twice with different values; keep one")
                columns[tag] = words
    return columns


def _quoted(value: str) -> str:
    line = value.strip().partition("\n")[0]
    return line if line.startswith(("'", '"')) else cif.quote(" ".join(line.split()))


def _read_repaired(text: str) -> cif.Document:
    """Many files break the grammar in their bibliography, or leave a symbol such as P 63/m m c unquoted."""
    text = re.sub(r"(?ms)^;(.*?)(?:\n[ \t]*;|\Z)", lambda field: '"' + " ".join(field[1].split()) + '"', text)
    parts = _STATEMENT.split(re.sub(r"(?<!\S)#.*", "", text).encode("ascii", "replace").decode())
    statements = ["data_"]
    for head, body in zip(parts[1::2], parts[2::2]):
        tags = re.findall(r"(?<!\S)_\S+", head.lower().replace(".", "_"))
        if not tags:
            statements.append("data_" + "".join(re.findall(r"\A[\w-]+", body)))
        elif tags[0].startswith(_USED):
            statements.append(f"{head} {_quoted(body) if head.startswith('_') else body}")
            try:
                cif.read_string(f"data_\n{statements[-1]}\n", check_level=0)
            except (ValueError, RuntimeError) as error:
                if tags[0].startswith(_STRUCTURAL) and not tags[0].startswith("_atom_site_aniso"):
                    raise ValueError(
                        f"{tags[0]} has an incomplete row or an open quote; fill every column and close quotes"
                    ) from error
                statements.pop()
    return cif.read_string("\n".join(statements) + "\n", check_level=0)
