"""What the tests of the structure readers share."""

import re
import warnings
from pathlib import Path

import pytest

from jlapw.io.readers.structures import read_structure

DATA = Path(__file__).parent / "data" / "structures"


@pytest.fixture(name="read")
def read_fixture(tmp_path):
    def write_and_read(name, text=None, says="", **options):
        """`says` is a pattern for the warnings, of which there may be none without it."""
        path = tmp_path / name
        if text is not None:
            path.write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            atoms = read_structure(path, **options)
        notes = "\n".join(str(item.message) for item in caught if item.category is UserWarning)
        assert re.search(says, notes) if says else not notes
        return atoms

    return write_and_read


def sample(name, *changes):
    text = (DATA / name).read_text()
    for old, new in zip(changes[::2], changes[1::2]):
        assert old in text
        text = text.replace(old, new)
    return text


def moments(atoms):
    return atoms.get_initial_magnetic_moments().round(6).tolist()
