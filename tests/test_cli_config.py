"""Options from flags and TOML files, as the commands receive them."""

import click
import pytest

from jlapw.cli import launch, main

KEYS = {
    option.name: name
    for name, command in main.commands.commands.items()
    for option in command.params
    if isinstance(option, click.Option) and option.name != "config" and name != "check"
}


@pytest.fixture
def options(tmp_path, monkeypatch):
    received = {}
    monkeypatch.setattr(launch, "_run", lambda module, command, given: received.update(given))

    def parse(text, *flags, command="scf"):
        (tmp_path / "run.toml").write_text(text)
        arguments = [command, "POSCAR", "--config", str(tmp_path / "run.toml"), *flags]
        main.commands.main(arguments, standalone_mode=False)
        return received

    return parse


def test_labels_are_keys_and_elements_take_either_case(options):
    given = options("rmt_bohr = {FeA = 2, o = 1.5}\norder_orbitals = true", "--hubbard-ev", "Fe_up2=d,4")
    assert given["rmt_bohr"] == {"FeA": 2, "O": 1.5} and given["order_orbitals"] is True
    assert given["hubbard_ev"] == {"Fe_up2": {"shell": "d", "u": 4}}
    assert options("json = false")["order_orbitals"] is False


@pytest.mark.parametrize(
    "key, text, value",
    [
        ("kpts", "[2, 3, 4]", (2, 3, 4)),
        ("kpts", '"2 3 4"', (2, 3, 4)),
        ("fix", "1", (1,)),
        ("fix", "[0, 2]", (0, 2)),
        ("moments", "[2, -2]", "2 -2"),
        ("moments", "[[0, 0, 2]]", "0,0,2; "),
        ("rmt_bohr", '["Si=2"]', {"Si": 2}),
        ("valence", '{Cu = ["3d", "4s"]}', {"Cu": ["3d", "4s"]}),
        ("hubbard_ev", '{Ni = ["d", 6, 1]}', {"Ni": {"shell": "d", "u": 6, "j": 1}}),
        ("spin", "false", False),
        ("batch", "2", 2),
    ],
)
def test_values(options, key, text, value):
    assert options(f"{key} = {text}", command=KEYS[key])[key] == value


@pytest.mark.parametrize("value", ["2020-01-01", "nan", "[[[1]]]", "[true]", "{a = {b = {c = 1}}}"])
def test_a_type_that_fits_no_key_is_refused_for_each(options, value):
    for key, command in KEYS.items():
        with pytest.raises(ValueError, match=f"run.toml has a wrong value for {key}.* Give"):
            options(f"{key} = {value}", command=command)


@pytest.mark.parametrize("value", ["true", "2.5", '"x"', "[]", "[7, 8]", "{}", "{Si = 2}", "[{a = 1}]"])
def test_any_other_type_is_taken_or_refused_by_name(options, value):
    for key, command in KEYS.items():
        try:
            assert key in options(f"{key} = {value}", command=command)
        except ValueError as error:
            assert f"wrong value for {key}" in str(error)


@pytest.mark.parametrize(
    "text, message",
    [
        ("rkmax = [7, 8]", "rkmax. A list .* Give one number"),
        ("rmt_bohr = 2.1", r"rmt_bohr = \{Si = 2.1\}"),
        ("kpts = 4", "list of 3 whole numbers"),
        ("save = true", "one string"),
        ("xc = " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("xc = " + "{a = " * 2000 + "1" + "}" * 2000, "nested too deeply"),
        ("[" + "a." * 100_000 + "a]", "nested too deeply"),
        ("\0", "run.toml is no readable file of options"),
    ],
    ids=range(8),
)
def test_messages(options, text, message):
    with pytest.raises(ValueError, match=message):
        options(text)


def test_an_empty_file_sets_nothing(options):
    with pytest.warns(UserWarning, match="run.toml is empty"):
        assert options("")["rkmax"] is None
