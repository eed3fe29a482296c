"""The namelist &system, the cards and the arithmetic of an input of pw.x."""

import ast
import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from jlapw.system.limits import MAX_ATOMS

from .checks import check_structure_count
from .fields import is_number, parse_coordinate, parse_number, parse_vector
from .text import content_lines

_CARD = re.compile(
    r"(atomic_(?:species|positions|velocities|forces)|cell_parameters|ref_cell_parameters"
    r"|(?:additional_)?k_points|occupations|constraints|solvents|hubbard)(?![\w]|\s*=)(.*)",
    re.I,
)
_ARRAYS = "celldm", "starting_magnetization", "fixed_magnetization", "angle1", "angle2"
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
    parts = re.split(r"(?<![\w.])([a-z]\w*\s*(?:[(\[][^()\[\]=]*[)\]]\s*)?)=", namelists[0])
    values: dict[str, list[str]] = {}
    for target, words in zip(parts[1::2], parts[2::2]):
        target = "".join(target.split())
        name = re.split(r"[(\[]", target)[0]
        if name in _ARRAYS:
            values |= _elements(name, target.removeprefix(name), words)
        else:
            values[target] = re.findall(r"[^\s,;]+", words)
    return values


def _elements(name: str, subscript: str, text: str) -> dict[str, list[str]]:
    """Fortran's ways to fill an array: as a whole, from an index on, or over a range such as (1:5:2).

    2*0.5 repeats a value, and nothing between two commas leaves an element as it is.
    """
    bounds = re.fullmatch(r"\(\+?(\d{0,4})(?:(:)(\d{0,4})(?::([+-]?[1-9]\d{0,3}))?)?\)", subscript or "(:)")
    if not bounds or subscript == "()" or int(bounds[1] or 1) < 1:
        raise ValueError(f"{name}{subscript[:40]} has a bad index; write {name}(1) or {name}(1:2)")
    if not bounds[2] and re.match(r"\s*[+-]?\d+,\d", text):
        raise ValueError(f"{name}{subscript} seems to have a decimal comma; write a decimal point")
    step = int(bounds[4] or 1)
    indices = range(int(bounds[1] or 1), int(bounds[3] or MAX_ATOMS) + (1 if step > 0 else -1), step)
    words: list[str] = []
    for word in re.split(r"\s*[,;]\s*|\s+", text.strip().rstrip(",; \t\n")):
        repeat = re.fullmatch(r"(\d{1,4})\*(.*)", word)
        words += [repeat[2]] * int(repeat[1]) if repeat else [word]
        if len(words) > len(indices):
            raise ValueError(f"{name}{subscript} has too many values; give one for each index")
    if not any(words):
        raise ValueError(f"{name}{subscript} has no value; give it a number")
    return {f"{name}({index})": [word] for index, word in zip(indices, words) if word}


def parse_cards(text: str) -> dict[str, Card]:
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in content_lines(text):
        if heading := _CARD.match(line):
            name = heading[1].lower()
            check_structure_count(1 + (name in cards and name in ("atomic_positions", "cell_parameters")))
            rows = []
            cards[name] = Card(heading[2].lower().strip(" \t{}()"), rows)
        elif line.startswith(("&", "/")):
            rows = []
        else:
            rows.append(re.sub(r",(?!\d+(?:\s|$))", " ", line).split() or [""])  # but not a decimal comma
    return cards


def evaluate_position(words: list[str], fractional: bool) -> list[float]:
    """A coordinate may be an expression such as 1/2*3^(-1/2)."""
    return parse_vector(words, lambda word: _evaluate(word, fractional))


def _evaluate(word: str, fractional: bool) -> float:
    if not is_number(word) and len(word) < 80:
        with suppress(SyntaxError, KeyError, ArithmeticError, ValueError):
            return _value(ast.parse(word.lower().replace("^", "**").replace("d", "e"), mode="eval").body)
    return parse_coordinate(word) if fractional else parse_number(word)


def _value(node: ast.expr) -> float:
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](_value(node.left), _value(node.right))
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_value(node.operand))
    return parse_number(ast.unparse(node))
