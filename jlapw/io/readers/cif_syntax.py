"""CIF text as data blocks of tagged columns, with every value kept as it is printed."""

import re
from collections.abc import Iterator

from .limits import MAX_ATOMS, check_atom_count

Block = dict[str, list[str]]

_MAX_SITE_COLUMNS = 100  # lets a huge list of sites be refused before its end
_TOKEN = re.compile(
    r"""\#[^\n]*
    | ^;(?P<paragraph>.*?)(?:\n[ \t]*;|\Z)
    | '(?P<single>[^\n]{0,2048}?)'(?=\s)
    | "(?P<double>[^\n]{0,2048}?)"(?=\s)
    | (?P<bare>\S+(?:(?<=,)[ \t]+\S+)*)  # an unquoted x, y, z is one value
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)


def parse_blocks(text: str) -> list[Block]:
    """Tags are in lower case with underscores for dots. A single value is a column of length one."""
    blocks: list[Block] = [{}]
    loop_tags: list[str] | None = None
    for keyword, values in _keywords_with_values(text):
        if keyword.startswith("data_"):
            blocks.append({})
            loop_tags = None
        elif keyword == "loop_":
            loop_tags = []
        elif loop_tags is None:
            # Joining admits the common unquoted space group, as in: P 63/m m c
            _add_column(blocks[-1], keyword, [" ".join(values)] if values else [])
        else:
            loop_tags.append(keyword)
            if values:
                if len(values) % len(loop_tags) and _describes_structure(loop_tags[0]):
                    raise ValueError(f"the loop of {loop_tags[0]} has an incomplete row; fill every column")
                for column, tag in enumerate(loop_tags):
                    _add_column(blocks[-1], tag, values[column :: len(loop_tags)])
                loop_tags = None
    return blocks


def _describes_structure(tag: str) -> bool:
    return tag.startswith(("_atom_site", "_cell_length", "_cell_angle", "_symmetry", "_space_group"))


def _add_column(block: Block, tag: str, values: list[str]) -> None:
    if block.get(tag, values) != values and _describes_structure(tag):
        raise ValueError(f"{tag} is given twice with different values; keep one")
    block[tag] = values


def _keywords_with_values(text: str) -> Iterator[tuple[str, list[str]]]:
    keyword = "data_"
    values: list[str] = []
    for token in _TOKEN.finditer(text):
        if token.lastgroup is None:
            continue
        word = token[token.lastgroup]
        if token.lastgroup == "bare" and word.lower().startswith(("_", "data_", "loop_")):
            yield keyword, values
            keyword, values = word.lower().replace(".", "_"), []
        else:
            values.append(word.strip())
            if len(values) > _MAX_SITE_COLUMNS * MAX_ATOMS and keyword.startswith("_atom_site_"):
                check_atom_count(len(values) // _MAX_SITE_COLUMNS + 1)
    yield keyword, values
