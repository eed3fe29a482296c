import numpy as np
import pytest
from systems import silicon_crystal

import jlapw
from jlapw.properties.bands.band_structure import BandStructure, band_path


class MadeUpBands(BandStructure):
    """A band that turns from Ga s to As p, one of Ga d, and one far below the plot."""

    symbols = "Ga", "As"
    characters = np.zeros((1, 20, 3, 2, 4))
    characters[0, :, 0, 0, 3] = characters[0, :, 2, 0, 2] = 1
    characters[0, :, 1, 0, 0] = np.linspace(0.8, 0, 20)
    characters[0, :, 1, 1, 1] = np.linspace(0, 0.8, 20)
    spins = np.broadcast_to([[0, 0, 0], [0.6, 0, 0.8], [-0.6, 0, -0.8]], (20, 3, 3))


@pytest.fixture
def bands():
    energies = np.array([-3, -0.2, 0.05]) + np.linspace(0, 0.05, 20)[:, None]
    return MadeUpBands(band_path(silicon_crystal(), "GXL", 20), energies[None], 0.0)


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_area_of_a_marker_is_its_weight(bands, tmp_path):
    assert legend(jlapw.plot(bands, tmp_path / "fat.png", characters=True).axes[0]) == [
        "Ga s",
        "Ga d",
        "As p",
    ]
    axes = jlapw.plot(bands, characters=["As p", "Ga"]).axes[0]
    arsenic, gallium = (dots.get_sizes().reshape(20, 2) for dots in axes.collections)
    assert legend(axes) == ["As p", "Ga"]
    assert np.allclose(arsenic[:, 0] / gallium[:, 1], np.linspace(0, 0.8, 20)) and not arsenic[:, 1].any()


def test_the_colour_is_the_spin_component(bands):
    colours = jlapw.plot(bands, spin="x").axes[0].collections[0].get_array()
    assert np.allclose(colours.reshape(20, 2), [0.6, -0.6])


@pytest.mark.parametrize(
    "style, message",
    [
        ({"characters": ["Si p"]}, "one of Ga, As"),
        ({"characters": ["Ga sp"]}, "Unknown character"),
        ({"spin": "up"}, '"x", "y" or "z"'),
        ({"spin": "z", "characters": True}, "one of them"),
    ],
)
def test_a_bad_style_is_refused(bands, style, message):
    with pytest.raises(ValueError, match=message):
        jlapw.plot(bands, **style)


def test_collinear_bands_have_no_direction_of_spin(bands):
    bands.spins = None
    with pytest.raises(ValueError, match="Only spinors"):
        jlapw.plot(bands, spin="z")
