"""How far the numbers in a file may lie from the true ones, judged by their printed digits."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from jaxtyping import Float

from .fields import Rows, is_number, parse_coordinate, parse_number, printed_decimals
from .lattices import Matrices, Matrix, Vectors

_FULL_DECIMALS = 6
_FULL_DIGITS_LIMIT = 2e-4  # angstrom; keeps a displacement of 0.001 whose last digits happen to be zeros


class Rounding(NamedTuple):
    """The change of the metric that each printed number of the cell allows, and of fractional positions."""

    metric: Matrices
    positions: Vectors


def vector_errors(rows: Rows, cell: Matrix) -> Matrices:
    """For a cell printed as vectors, which may have been scaled since."""
    words = [word for row in rows for word in row[:3]]
    sizes = np.array([abs(parse_number(word)) for word in words])
    errors = _errors(words)
    # Equal numbers were rounded alike, so a strain in the last digit is not taken for rounding.
    steps = [np.where(sizes == size, errors / size, 0).reshape(3, 3) for size in set(sizes) - {0}]
    return np.array([_metric_change(cell, cell * (1 + step)) for step in steps])


def parameter_errors(words: list[str], cell: Matrix) -> Matrices:
    """For a cell printed as three lengths in angstrom and three angles."""
    parameters = np.array([parse_number(word) for word in words])
    errors = np.concatenate([_errors(words[:3]), _errors(words[3:], fewest_decimals=2)])
    steps = [np.where(parameters == value, errors, 0) for value in set(parameters)]
    return np.array([_metric_change(cell, cellpar_to_cell(parameters + step)) for step in steps])


def position_errors(rows: Rows, axes: Matrix, cell: Matrix, fractional: bool) -> Vectors:
    """For coordinates printed in units of the rows of `axes`."""
    words = [word for row in rows for word in row[:3]]
    errors = _errors(words, fractional=fractional).reshape(-1, 3)
    if fractional:
        errors = np.maximum(errors, np.reshape([_miss_of_twelfth(word) for word in words], (-1, 3)))
    else:  # the rounding of the cell moves the fractions as well
        errors = errors + np.minimum(errors, 2.5e-4)
    if _decimals(words).max() >= _FULL_DECIMALS:
        errors = np.minimum(errors, _FULL_DIGITS_LIMIT / np.linalg.norm(axes, axis=1))
    return errors @ np.abs(axes @ np.linalg.inv(cell))


def rounding_of_values(atoms: Atoms) -> Rounding:
    """Where the text is not at hand, the zeros at the end of each value show where it was rounded."""
    cell = atoms.cell.array

    def printed(values: Float[np.ndarray, "row 3"]) -> Rows:
        return [[f"{value:.10f}" for value in row] for row in values]

    cartesian = position_errors(printed(atoms.positions), np.eye(3), cell, fractional=False)
    fractional = position_errors(printed(atoms.get_scaled_positions(wrap=False)), cell, cell, fractional=True)
    return Rounding(vector_errors(printed(cell), cell), np.maximum(cartesian, fractional))


def _miss_of_twelfth(word: str) -> float:
    """A relaxation by symmetry keeps 0.33333000 among coordinates that use all their digits."""
    if not is_number(word) or not 4 <= (decimals := printed_decimals(word, padding=False)) <= 6:
        return 0
    value = parse_coordinate(word)
    miss = abs(value - round(12 * value) / 12)
    return 1.01 * miss if miss < (0.5 if decimals == 4 else 0.9) * 10**-decimals else 0


def _metric_change(cell: Matrix, moved: Matrix) -> Matrix:
    return moved @ moved.T - cell @ cell.T


def _decimals(words: list[str], padding: bool = True) -> Float[np.ndarray, " word"]:
    return np.array([printed_decimals(word, padding) if is_number(word) else 0 for word in words], float)


def _errors(
    words: list[str], fewest_decimals: int = 3, fractional: bool = False
) -> Float[np.ndarray, " word"]:
    """The largest rounding error of each of a group of numbers that were written together."""
    parse = parse_coordinate if fractional else parse_number
    values = np.array([parse(word) if is_number(word) else 0.0 for word in words])
    decimals = _decimals(words)
    # Zero, eighths, thirds and the like are meant exactly, and so are ratios and expressions.
    exact = (np.abs(72 * values - np.rint(72 * values)) < 1e-9) | ["/" in word for word in words]
    if decimals.max() >= _FULL_DECIMALS:  # if all end in zeros, they were rounded before they were printed
        decimals[:] = _decimals(words, padding=False)[~exact].max(initial=4)
    else:  # a short number has lost its final zeros
        decimals[decimals < fewest_decimals] = max(decimals.max(), fewest_decimals)
    # Under half a unit, two numbers that differ in the last digit stay different. Long ones may be cut off.
    return np.where(exact, 0, np.where(decimals < 5, 0.49, 1) * 10**-decimals)
