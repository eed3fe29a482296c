"""Labels, masses and fixed coordinates in the basis, in U and in files. No test here runs a cycle."""

import equinox as eqx
import jax
import numpy as np
import pytest
from test_storage import DATA, again

import jlapw
from jlapw.basis.basis import basis_arrays
from jlapw.basis.settings import resolve_settings
from jlapw.basis.symmetry import space_group
from jlapw.cli.inputs import with_charge
from jlapw.cli.job import _on_top_of
from jlapw.cycle.validation import require_matching
from jlapw.io.band_characters import character_masks
from jlapw.io.storage.inputs import crystal_record
from jlapw.io.storage.results import to_record

TINY = {"precision": "fast", "rkmax": 3.0, "lmax_apw": 3, "lmax_potential": 1, "kpts": (1, 1, 1)}
U = jlapw.Hubbard("s", 0.1)


def pair(labels=("a", "b"), symbol="Li", **keywords):
    """Body-centred, but for the labels."""
    return jlapw.Crystal(6 * np.eye(3), [[0, 0, 0], [3, 3, 3]], [symbol] * 2, labels=labels, **keywords)


@pytest.mark.parametrize("moments, order", [(None, 96), ([1, 1], 96), ([[0, 0, 1], [0, 0, -1]], 32)])
def test_symmetry_never_joins_two_labels(moments, order):
    assert len(space_group(pair(None, moments=moments)).rotations) == order
    assert len(space_group(pair(moments=moments)).rotations) == order // 2


def test_labels_that_no_keyword_names_cost_nothing():
    plain, labelled = (jlapw.Basis.build(pair(x, moments=[1, -1]), **TINY) for x in (None, ("a", "b")))
    assert labelled.settings == plain.settings
    assert eqx.tree_equal(*(eqx.tree_at(lambda b: b.labels, basis_arrays(b), 0) for b in (plain, labelled)))


def test_a_label_wins_over_its_element():
    crystal = pair(np.array(["a", "b"]), "Fe")
    settings = resolve_settings(
        crystal,
        rmt={"Fe": 2.3, np.str_("b"): 2.0},
        rkmax={"Fe": 6.9, "b": 7},
        valence={"b": ["3s", "3p", "3d", "4s"], "Fe": ["3p", "3d", "4s"]},
        local_orbitals={"Fe": "d"},
        energy_shifts={"b": {"d": 0.1}},
    )
    first, second = (settings.elements[kind] for kind in settings.kinds(crystal))
    assert (first.radius, second.radius, settings.k_max) == (2.3, 2.0, 3.5)
    assert first.second_derivatives == second.second_derivatives == (2,)
    assert (first.energy_shifts, second.energy_shifts) == ((), ((2, 0.1),))
    assert settings.valence_electrons(crystal) == 14 + 16
    assert resolve_settings(crystal, **settings.keywords()) == settings


def test_a_label_keeps_its_elements_radius_unless_it_is_given_one():
    crystal = jlapw.Crystal(
        9 * np.eye(3), [[0, 0, 0], [0, 0, 3], [4, 4, 4]], ["Li"] * 3, labels=["", "", "far"]
    )
    assert len(set(resolve_settings(crystal, energy_shifts={"far": {}}).keywords()["rmt"].values())) == 1
    assert resolve_settings(crystal, rmt={"far": 2.5}).keywords()["rmt"] == {"Li": 1.44, "far": 2.5}


@pytest.mark.parametrize("keyword", ["rmt", "rkmax", "valence", "local_orbitals", "energy_shifts"])
def test_an_unknown_label_is_named(keyword):
    with pytest.raises(ValueError, match=f"{keyword} names Li3.*Li, a, b"):
        resolve_settings(pair(), **{keyword: {"Li3": 2.0}})


@pytest.mark.parametrize(
    "built_for, keywords, labels, hubbard, message",
    [
        (None, {}, ("a", "b"), {}, "break the symmetry.*these labels"),
        (("a", "b"), {"rmt": {"b": 2.0}}, ("b", "a"), {}, "radius.*these labels"),
        (("a", "b"), {}, ("b", "a"), {"b": U}, "its U.*these labels"),
        (("a", "b"), {}, ("a", "b"), {"C2": U}, "hubbard names C2"),
        (("a", "b"), {}, None, {}, None),
        (None, {"symmetry": False}, ("a", "b"), {}, None),
    ],
)
def test_a_basis_must_fit_the_labels(built_for, keywords, labels, hubbard, message):
    arguments = (
        pair(labels),
        jlapw.Model(hubbard=hubbard),
        jlapw.Basis.build(pair(built_for), **TINY | keywords),
    )
    if message is None:
        assert require_matching(*arguments) is None
    else:
        with pytest.raises(ValueError, match=message):
            require_matching(*arguments)


def test_what_the_atoms_carry_survives_a_file(tmp_path):
    fixed = [[True, False, False], [False] * 3]
    crystal = pair(symbol="H", moments=[1, 0.5], masses=[2.014, 1.008], fixed=fixed, fixed_axes="cell")
    model = jlapw.Model("lda", spin=True, hubbard={"H": U, np.str_("b"): jlapw.Hubbard("p", 0.2)})
    basis = jlapw.Basis.build(crystal, rmt={"H": 1.4, "b": 1.6}, **TINY)
    assert "b: radius 1.6" in basis.describe()
    state = jlapw.initial_state(crystal, model, basis)
    on_atoms = state.density.terms["hubbard H"].packed[:, 0, 0, 0]
    assert np.allclose(on_atoms, [1, 0])
    loaded = again(state, tmp_path)
    assert eqx.tree_equal(*[(s.crystal, s.model, s.basis, s.density) for s in (state, loaded)])
    assert {key: n.shape for key, n in loaded.occupation_matrices.items()} == {
        "H": (1, 2, 1, 1),
        "b": (1, 2, 3, 3),
    }
    assert "sites" in to_record(state)["model"]["terms"]  # so that earlier releases refuse it
    assert jax.tree.structure(with_charge(with_charge(crystal, 1.0), 0.0)) == jax.tree.structure(crystal)


def test_a_plain_crystal_has_the_record_that_old_checkpoints_hash():
    assert crystal_record(pair(None)).keys() == {"cell", "positions", "symbols", "moments"}


def test_an_old_relaxation_keeps_its_fixed_atoms(tmp_path):
    stored = jlapw.load(DATA / "format-2-fixed.h5")
    for result in stored, again(stored, tmp_path):
        assert result.crystal.fixed == result.search.start.fixed == ((True,) * 3, (False,) * 3)
        assert result.state.occupation_matrices["H"].shape == (2, 1, 1, 1)


def test_an_option_for_an_element_reaches_stored_labels_that_had_its_value():
    for stored, expected in (2.0, 1.5), (1.8, 1.8):
        merged = _on_top_of({"rmt": {"Li": 2.0, "b": stored}}, {"rmt": {"Li": 1.5}}, pair())
        assert merged["rmt"] == {"Li": 1.5, "b": expected}


def test_a_character_may_name_a_label():
    masks = character_masks(["b s", "Li"], ["Li", "Li"], ["a", "b"])
    assert np.argwhere(masks["b s"]).tolist() == [[1, 0]] and masks["Li"].all()
