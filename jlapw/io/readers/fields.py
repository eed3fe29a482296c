"""Numbers, coordinates and element names as people type them."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

from ase.data import chemical_symbols

Rows = Sequence[list[str]]  # the words of some lines

# A Fortran or C number with an optional uncertainty: 5.431(2), 1.d0, .5E-3. Fortran prints an exponent of three
# digits without its letter: 1.0-110.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:\(\d+\))?(?:(?:[ed]|(?=-\d{3}$))([+-]?\d{1,3}))?(?:\(\d+\))?", re.I
)
_RATIO = re.compile(r"([+-]?\d{1,6})/([1-9]\d{0,5})")
# For each denominator, the fewest decimals that tell its fractions from a free coordinate.
_DECIMALS_TO_SNAP = {3: 3, 6: 4, 9: 4, 12: 4}

ELEMENTS = {symbol: symbol for symbol in chemical_symbols[1:]} | {"D": "H"}


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word) or _RATIO.fullmatch(word))


def parse_number(word: str) -> float:
    if ratio := _RATIO.fullmatch(word):
        return int(ratio[1]) / int(ratio[2])
    return float(_parse_decimal(word))


def parse_coordinate(word: str) -> float:
    """A fractional coordinate: exactly 2/3 for 0.6667 or 0.6666, but as printed for 0.6668 or 0.66670."""
    value = parse_number(word)
    if "/" in word:
        return value
    printed = _parse_decimal(word)
    decimals = printed_decimals(word)
    for denominator, fewest_decimals in _DECIMALS_TO_SNAP.items():
        if decimals >= fewest_decimals:
            numerator = round(printed * denominator)
            shortfall = (abs(Decimal(numerator) / denominator) - abs(printed)).scaleb(decimals)
            if -0.5 < shortfall < 0.95:  # in units of the last digit: rounded up, rounded down or cut off
                return numerator / denominator
    return value


def printed_decimals(word: str, padding: bool = True) -> int:
    """The place of the last digit, or without `padding` of the last that is not zero."""
    if "/" in word:
        return 0
    number = _parse_decimal(word)
    if not padding:  # twelve decimals leave out binary noise, as in 0.3333300000000037
        number = Decimal(f"{number:.12f}").normalize()
    return -int(number.as_tuple().exponent)


def parse_vector(words: list[str], parse: Callable[[str], float] = parse_number) -> list[float]:
    """The first three words as numbers."""
    if len(words) < 3:
        raise ValueError(f"expected three numbers but found {' '.join(words)!r}; complete that line")
    return [parse(word) for word in words[:3]]


def parse_position(words: list[str], fractional: bool) -> list[float]:
    return parse_vector(words, parse_coordinate if fractional else parse_number)


def parse_count(word: str) -> int:
    if not re.fullmatch(r"\+?\d{1,18}", word):
        raise ValueError(f"expected a count but found {word[:40]!r}; write a whole number there")
    return int(word)


def parse_logical(word: str) -> bool:
    initial = word.lstrip(".")[:1].upper()
    if initial not in ("T", "F"):
        raise ValueError(f"expected a logical value but found {word[:40]!r}; write T or F")
    return initial == "T"


def parse_flag(word: str) -> bool:
    """A logical value that may also be 1 or 0."""
    return word == "1" or (word != "0" and parse_logical(word))


def parse_element(label: str) -> str:
    """The chemical symbol in a label such as FE, Fe2+, Fe1, FeA or Fe_pv, or for an atomic number."""
    check_real_hydrogen(label)
    if re.fullmatch(r"\d{1,3}", label) and 0 < int(label) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    # Tritium is not among ELEMENTS, since T is also a flag and a tetrahedral site.
    if re.fullmatch(r"[Tt]\d*[+-]?", label):
        return "H"
    letters = re.match(r"[A-Z][a-z](?![a-z])|[A-Za-z]+", label)
    if letters is None or letters[0].capitalize() not in ELEMENTS:
        raise ValueError(f"unknown element {label[:40]!r}; use a chemical symbol such as Fe")
    return ELEMENTS[letters[0].capitalize()]


def check_real_hydrogen(name: str) -> None:
    """Pseudopotential codes cap surfaces with hydrogen of a fractional charge: H1.25, H.75."""
    if re.match(r"H[_-]?[01]?\.\d", name, re.I):
        raise ValueError(
            f"{name[:40]} is pseudo-hydrogen, with a fractional nuclear charge; use H or a thicker slab"
        )


def _parse_decimal(word: str) -> Decimal:
    if match := _NUMBER.fullmatch(word):
        number = Decimal(f"{match[1]}e{match[2] or 0}")
        if math.isfinite(number):
            return number
    raise ValueError(f"{word[:40]!r} is not a finite number; write one such as 5.431, with a decimal point")
