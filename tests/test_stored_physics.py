"""Spinors, terms and charge in files. tests/data/write_format_2.py tells how the stored files were made."""

import dataclasses
import json
from functools import cache

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
from test_storage import DATA, again, differences, flat, released, signature

import jlapw
from jlapw.cycle.state import carry_of
from jlapw.io.storage.files import read_record, write_record
from jlapw.io.storage.inputs import crystal_record, model_from, model_record
from jlapw.io.storage.record import summary
from jlapw.io.storage.results import from_record, to_record
from jlapw.runtime.modules import changed
from jlapw.system.crystal import given_charge

KINDS = ["free", "axial", "unpolarised", "slab", "ion"]
VALUES = ["density", "potential", "radial_functions", "core_states", "wave_functions", "results"]


class WithTau(eqx.Module):
    factor: jax.Array
    uses_tau = True

    def __call__(self, density, sigma, tau):
        return self.factor * tau.sum()


def record_of(kind):
    return read_record(DATA / f"format-2-{kind}.h5")


@cache
def stored(kind):
    return from_record(record_of(kind))


def differing(one, other):
    """But for what is computed again, and for options that the solver may have gained."""
    return [x for x in differences(one, other) if "radial_mesh" not in x and not x.startswith("/solver")]


def scrambled(kind):
    """A converged record in which no two values are alike."""
    record, random = record_of(kind), np.random.default_rng(0)
    for array in flat({name: record[name] for name in VALUES}).values():
        if isinstance(array, np.ndarray) and array.dtype.kind in "fc":
            array.view(float)[...] = random.normal(size=array.view(float).shape)
    record["cycle"]["status"] = 0
    return record


def as_json(record):
    return json.dumps(record, sort_keys=True, default=lambda array: np.asarray(array).tolist())


@pytest.mark.parametrize("kind", KINDS)
def test_every_value_comes_back(kind, tmp_path):
    assert differing(to_record(stored(kind)), record_of(kind)) == []
    state = from_record(scrambled(kind))
    assert differing(to_record(state), scrambled(kind)) == []
    assert eqx.tree_equal(again(state, tmp_path), state)
    with h5py.File(tmp_path / "again.h5") as file:
        assert abs(file["summary/moment"][()] - state.moment) < 1e-12
        assert (file["summary/occupations"][()] == state.occupations).all()
        assert kind == "slab" or file["summary/free_energy"][()] == state.free_energy


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_state_can_be_the_carry_of_a_cycle(kind):
    """`scan` demands that a step returns the structure and types that it got. Nothing is compiled."""
    jax.eval_shape(lambda s: jax.lax.scan(lambda s, _: (jlapw.scf_step(s), None), s, length=1), stored(kind))


def test_the_inputs_are_those_that_were_written():
    free, axial, gallium, slab, ion = map(stored, KINDS)
    assert free.crystal.moments == ((0.6, 0, 0.3), (0, 0.7, 0.2))
    assert free.model.hubbard["H"].occupations[1, 0, 1] == -0.2j
    assert axial.model.axis.tolist() == [1, 1, 0] and axial.basis.settings.axis == (1, 1, 0)
    assert set(axial.basis.group.signs.tolist()) == {1, -1} and axial.model.hubbard["H"].j == 0.02
    assert axial.density.terms.keys() == {"tau", "hubbard H"}
    assert gallium.basis.settings.elements[0].p_half == ((3, 1),) and not gallium.model.spin
    assert slab.model.dipole_correction and slab.model.electric_field == 0.002
    assert slab.basis.settings.polar == (0, 0, 1)
    assert ion.crystal.charge == ion.basis.reference.charge == 0.5 and given_charge(slab.crystal) is None


def test_up_and_down_have_their_own_axis():
    record = scrambled("free")
    record["wave_functions"]["plane_waves"][:, 1] = record["wave_functions"]["local_orbitals"][:, 1] = 0
    vectors = np.asarray(carry_of(from_record(record)).solution.bands.vectors)
    assert vectors[:, :, ::2].any() and not vectors[:, :, 1::2].any()


def test_a_potential_without_energy_has_none_in_the_summary():
    values = summary(scrambled("slab"))
    assert values["converged"] and np.isnan(values["free_energy"])


def test_plain_physics_keeps_its_record():
    assert as_json(model_record(jlapw.Model("lda"))) == (
        '{"relativity": "scalar", "smearing": {"name": "fermi-dirac", "width": 0.005}, "spin": "none", '
        '"terms": {}, "xc": {"name": "lda"}}'
    )
    assert crystal_record(released("spin").crystal).keys() == {"cell", "positions", "symbols", "moments"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_passes_through_json(kind):
    model = stored(kind).model
    back = model_from(json.loads(as_json(model_record(model))), None)
    assert eqx.tree_equal(back, model) and signature(back) == signature(model)


def test_each_addition_is_marked_for_earlier_releases(tmp_path):
    """They refuse any member of model/terms, and any other spin than these two."""
    state = released("spin")
    charged = jlapw.Crystal(**crystal_record(state.crystal) | {"symbols": ["N", "N"], "charge": 1})
    changes = [{"axis": (1, 0, 0)}, {"dipole_correction": True}, {"electric_field": 0.0}]
    states = [dataclasses.replace(state, model=changed(state.model, **change)) for change in changes]
    for each in *states, dataclasses.replace(state, crystal=charged):
        loaded = again(each, tmp_path)
        assert eqx.tree_equal((loaded.crystal, loaded.model), (each.crystal, each.model))
        assert len(read_record(tmp_path / "again.h5")["model"]["terms"]) == 1
    assert [record_of(kind)["model"]["spin"] for kind in KINDS] == [*KINDS[:3], "none", "collinear"]


def test_a_users_meta_gga_is_recognised(tmp_path):
    state = stored("ion")
    state = dataclasses.replace(state, model=changed(state.model, xc=WithTau(np.array(0.3))))
    assert again(state, tmp_path, xc=WithTau(np.array(0.0))).model.xc.factor == 0.3
    assert "tau" in read_record(tmp_path / "again.h5")["model"]["terms"]
    with pytest.raises(ValueError, match="same code"):
        again(state, tmp_path, xc=jlapw.LDA())


@pytest.mark.parametrize(
    ("kind", "place", "change", "message"),
    [
        ("ion", "crystal/charge", lambda x: np.nan, "charge"),
        ("ion", "model/terms/background", None, "background"),
        ("ion", "model/xc/name", lambda x: "lda", "tau"),
        ("ion", "density/next/tau", None, "density/next holds"),
        ("ion", "core_states/He/tau", None, "lacks 'tau'"),
        ("ion", "model/terms/hubbard/He/occupations", lambda x: x[:, :1], "occupations has the shape"),
        ("axial", "model/terms/hubbard", None, "potential holds"),
        ("axial", "model/terms/hubbard/H/shell", lambda x: "d", "hubbard/H has the shape"),
        ("axial", "model/relativity", lambda x: "scalar", "relativity"),
        ("axial", "basis/operations/signs", None, "signs"),
        ("axial", "basis/operations/signs", lambda x: 2 * x, "signs"),
        ("axial", "basis/spinors", None, "spinors"),
        ("axial", "wave_functions/plane_waves", np.real, "type"),
        ("axial", "results/orbital_moments", None, "orbital_moments"),
        ("free", "crystal/moments", lambda x: x[:, 0], "moments"),
        ("free", "radial_functions/H/directions", lambda x: x[:1], "directions has the shape"),
        ("unpolarised", "radial_functions/Ga/channels", abs, "labels"),
        ("slab", "model/terms/bare_exchange", None, "bare_exchange"),
    ],
)
def test_parts_that_disagree_are_refused(kind, place, change, message, tmp_path):
    group = record = record_of(kind)
    *parents, name = place.split("/")
    for parent in parents:
        group = group[parent]
    value = group.pop(name)
    if change:
        group[name] = change(value)
    write_record(tmp_path / "wrong.h5", record)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        jlapw.load(tmp_path / "wrong.h5")
