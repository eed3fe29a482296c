"""Characters of bands by their names: "Si p" for one l of an element, "Si" for all four. A label serves too."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

_LETTERS = list("spdf")
_NOTABLE = 0.15  # of the largest weight in the plot
_MOST = 10  # as many as there are colours


def character_masks(
    names: Sequence[str], symbols: Sequence[str], labels: Sequence[str] = ()
) -> dict[str, Bool[np.ndarray, "atom 4"]]:
    """The atoms and angular momenta that each name stands for."""
    masks = {}
    known = dict.fromkeys([*symbols, *labels])
    for name in [names] if isinstance(names, str) else names:
        symbol, _, letter = " ".join(str(name).split()).partition(" ")
        if symbol not in known or letter not in ("", *_LETTERS):
            raise ValueError(
                f"Unknown character {name!r}: give one of {', '.join(known)}, alone or with "
                f'one of s, p, d and f, as in "{symbols[0]} p".'
            )
        atoms = np.array(symbols if symbol in symbols else labels) == symbol
        masks[name] = np.outer(atoms, [letter in ("", l) for l in _LETTERS])
    return masks


def named_weights(
    characters: Float[np.ndarray, "state atom 4"], symbols: Sequence[str], names: Sequence[str] | None
) -> dict[str, Float[np.ndarray, " state"]]:
    """With no names, those that matter in some state."""
    every = [f"{symbol} {letter}" for symbol in dict.fromkeys(symbols) for letter in _LETTERS]
    masks = character_masks(every if names is None else names, symbols)
    weights = {name: characters[:, mask].sum(axis=1) for name, mask in masks.items()}
    if names is not None:
        return weights
    peaks = {name: values.max() for name, values in weights.items()}
    least = max(_NOTABLE * max(peaks.values()), sorted(peaks.values())[-_MOST:][0])
    return {name: values for name, values in weights.items() if peaks[name] >= least}
