"""The namelist &system, the cards and the arithmetic of an input of pw.x."""

import ast
import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from .fields import is_number, parse_number
from .limits import check_structure_count
from .text import content_lines

_CARD = re.compile(
    r"(atomic_(?:species|positions|velocities|forces)|cell_parameters|ref_cell_parameters"
    r"|(?:additional_)?k_points|occupations|constraints|solvents|hubbard)(?![\w]|\s*=)(.*)",
    re.I,
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Card(NamedTuple):
    option: str
    rows: list[list[str]]


def parse_system(text: str) -> dict[str, list[str]]:
    """The words assigned to each name. Names are in lower case, and an index is part of the name."""
    plain = re.sub(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""", " ", text.lower())
    namelists = re.findall(r"&system\b([^/&]*)(?:/(?!\d)|&)", plain)
    if not namelists:
        raise ValueError(
            "the namelist &system is missing or damaged; give it plain numbers and end it with /"
        )
    check_structure_count(len(namelists))
    parts = re.split(r"(?<![\w.])([a-z]\w*\s*(?:\([\d\s,]*\))?)\s*=", namelists[0])
    values = {}
    for name, words in zip(parts[1::2], parts[2::2]):
        values["".join(name.split())] = re.findall(r"[^\s,;]+", words)
    for name in ("celldm", "starting_magnetization", "angle1", "angle2"):  # an array given as a whole
        values |= {f"{name}({index})": [word] for index, word in enumerate(values.pop(name, []), 1)}
    return values


def parse_cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in content_lines(text):
        if heading := _CARD.match(line):
            check_structure_count(
                1 + (heading[1].lower() in cards.keys() & {"atomic_positions", "cell_parameters"})
            )
            rows = []
            cards[heading[1].lower()] = Card(heading[2].lower().strip(" \t{}()"), rows)
        elif line.startswith(("&", "/")):
            rows = []
        else:
            rows.append(re.sub(r",(?!\d+(?:\s|$))", " ", line).split() or [""])  # but not a decimal comma
    return cards


def evaluate(word: str, parse: Callable[[str], float]) -> float:
    """A coordinate may be an expression such as 1/2*3^(-1/2)."""
    if not is_number(word) and len(word) < 80:
        with suppress(SyntaxError, KeyError, ArithmeticError, ValueError):
            return _value(ast.parse(word.lower().replace("^", "**").replace("d", "e"), mode="eval").body)
    return parse(word)


def _value(node: ast.expr) -> float:
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_value(node.left), _value(node.right))
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_value(node.operand))
    return parse_number(ast.unparse(node))
