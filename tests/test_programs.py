"""Compiled programs: their size, their sharing between crystals, and their life on disk."""

import json
import os
import subprocess
import sys
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest
from systems import FCC, MODEL, silicon_crystal

import jlapw
from jlapw.basis.basis import basis_arrays
from jlapw.cli import allocator
from jlapw.cycle import step
from jlapw.cycle.state import carry_of
from jlapw.runtime import disk_cache, flat, jax_internals, keys, preload, programs
from jlapw.runtime.programs import Program

traces = []


def _exchange(model, density):
    traces.append(model)
    return jax.numpy.linalg.inv(density[None, :1]) + model.xc(density, density[:1].repeat(3)), model


exchange, DENSITY = Program(_exchange), np.array([0.5, 0.25])


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield disk_cache._folder()
    jax.config.update("jax_compilation_cache_dir", before)


def as_a_new_process(model=MODEL):
    """The value, and whether it had to be traced."""
    for signature in [each for each in programs._programs if each[0] is exchange]:
        del programs._programs[signature]
    traces.clear()
    value, same = exchange(model, DENSITY)
    assert eqx.tree_equal(same, model)
    return float(value[0, 0]), bool(traces)


def test_a_stored_program_is_not_traced_again_unless_it_is_damaged(folder):
    value, traced = as_a_new_process()
    assert traced and as_a_new_process() == (value, False)
    assert folder.stat().st_mode & 0o777 == 0o700
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-10])
    assert as_a_new_process() == (value, True) and as_a_new_process() == (value, False)
    assert as_a_new_process(jlapw.Model("pbesol"))[1] is False  # other numbers
    assert as_a_new_process(jlapw.Model("lda"))[1] is True  # other code


def test_a_command_loads_its_last_programs_early_and_serves_them_by_their_keys(folder, monkeypatch):
    def begin():
        monkeypatch.setattr(preload, "_used", [])
        monkeypatch.setattr(preload, "_loading", {})
        preload.start("a command")
        return [future.result() for future in preload._loading.values()]

    monkeypatch.setattr(preload, "cores", lambda: 2)
    assert not begin()
    value, _ = as_a_new_process()
    preload.remember("a command")
    assert len(begin()) == 1
    assert as_a_new_process(jlapw.Model("lda"))[0] != value and preload._loading
    assert as_a_new_process() == (value, False) and not preload._loading


def test_a_program_stays_whole_when_jaxs_own_cache_has_it_too(folder):
    threshold = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        value, _ = as_a_new_process()
        next(folder.iterdir()).unlink()
        assert as_a_new_process() == (value, True) and as_a_new_process() == (value, False)
        assert not list(folder.parent.glob("*exchange*"))
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", threshold)


def test_other_source_or_flags_are_never_served(folder, monkeypatch):
    as_a_new_process()
    monkeypatch.setattr(disk_cache, "_SOURCE", "edited")
    assert as_a_new_process()[1]
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " ")
    assert as_a_new_process()[1]


def in_a_new_process(function, *arguments):
    """The result, and whether a program had to be traced."""
    for table in programs._programs, programs._traced:
        for signature in [
            each for each in table if "exchange" in repr(getattr(each[0], "__name__", each[0]))
        ]:
            del table[signature]
    traces.clear()
    return function(*arguments), bool(traces)


class Text(str):
    pass


def test_a_key_tells_every_static_value_apart():
    values = [
        0,
        0.0,
        -0.0,
        False,
        "0",
        np.str_("Cu"),
        np.str_("Zn"),
        np.float64(1),
        np.float64(2),
        np.int64(1),
    ]
    values += [np.arange(2000), np.arange(2000) % 1500, (1,), [1], {np.str_("a"): 1}, {np.str_("b"): 1}]
    static = [jlapw.Solver() for _ in values]
    for solver, value in zip(static, values):
        object.__setattr__(solver, "batch", value)
    assert len(set(map(keys.description, static))) == len(values)
    assert keys.description({np.str_("Cu"): DENSITY}) != keys.description({np.str_("Zn"): DENSITY})
    assert keys.description([np.str_("Cu")]) != keys.description([np.str_("Zn")])
    assert keys.description({"Cu": DENSITY}) == keys.description({"Cu": 2 * DENSITY})

    impostor = type("LDA", (eqx.Module,), {"__module__": jlapw.LDA.__module__})
    for value in Text("Cu"), {Text("Cu"): 1}, namedtuple("Pair", "a b")(1, 2), impostor(), np.array([None]):
        with pytest.raises(keys.Unkeyable):
            keys.description([value])


def test_host_results_are_kept_by_their_exact_arguments(folder):
    def total(x):
        traces.append(x)
        return np.copysign(np.sum(x), x if np.isscalar(x) else 1) if not isinstance(x, str) else str(x)

    first, second = disk_cache.kept_on_disk(total), disk_cache.kept_on_disk(total)
    long = np.zeros(2000)
    assert [first(long), first(long + (np.arange(2000) == 1000))] == [0, 1]  # these have one repr
    assert not np.signbit(first(0.0)) and np.signbit(first(-0.0))
    assert in_a_new_process(second, long) == (0, False)
    assert first(Text("a")) == "a" and in_a_new_process(second, Text("a")) == ("a", True)


def test_only_the_latest_host_results_stay_in_memory(folder):
    kept = disk_cache.kept_on_disk(lambda count: np.zeros(count))
    old, recent = kept(1), kept(2)
    for count in range(3, 100):
        kept(count)
        assert kept(2) is recent
    assert kept(1) is not old and kept(1).shape == (1,)


def test_the_cores_and_jaxs_settings_are_part_of_the_key(folder, monkeypatch):
    as_a_new_process()
    traces.clear()
    with jax.default_matmul_precision("bfloat16"):
        exchange(MODEL, DENSITY)
    assert traces and not as_a_new_process()[1]
    monkeypatch.setattr(flat, "cores", lambda: 1000)
    assert as_a_new_process()[1]


FACTOR = 1.0


def own_model(table=(1.0, 1.0), slope=1.0, curvature=0.0, weight=1.0, rule=jax.custom_jvp):
    """A new class each time, whose code reads a global, a closure and custom rules of two orders."""

    @jax.custom_jvp
    def derivative(x):
        return slope + 0 * x

    derivative.defjvp(lambda x, dx: (derivative(*x), curvature * dx[0]))
    same = rule(lambda x: x)
    if rule is jax.custom_jvp:
        same.defjvp(lambda x, dx: (x[0], derivative(*x) * dx[0]))
    else:
        same.defvjp(lambda x: (x, x), lambda x, y: (derivative(x) * y,))

    class Own(eqx.Module):
        weight: jax.Array

        def __call__(self, density, sigma):
            return FACTOR * self.weight * same(density @ np.array(table))

    return jlapw.Model(Own(jax.numpy.array(weight)))


def test_a_users_functional_is_stored_by_what_it_computes(folder, monkeypatch):
    assert as_a_new_process(own_model()) == (2.75, True)
    assert as_a_new_process(own_model(weight=2.0)) == (3.5, False)
    assert as_a_new_process(own_model(table=(1.0, 2.0))) == (3.0, True)
    model = own_model()
    assert as_a_new_process(model) == (2.75, False)
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    keys.look_again()
    assert exchange(model, DENSITY)[0] == 4.25  # in the same process too
    assert as_a_new_process(own_model()) == (4.25, False)

    changes = {}, {"slope": 2.0}, {"curvature": 1.0}
    models = [own_model(rule=rule, **each) for rule in (jax.custom_jvp, jax.custom_vjp) for each in changes]
    assert len({keys.description(each, []) for each in models}) == 6


def test_a_network_has_a_key_and_a_callback_has_none(folder):
    def network(activation):
        layers = eqx.nn.MLP(2, "scalar", 3, 1, activation, key=jax.random.key(0))
        return jlapw.Model(eqx.Partial(lambda layers, n, sigma: layers(n) * jlapw.PBE()(n, sigma), layers))

    activations = jax.nn.relu, jax.nn.relu, jax.nn.softplus, jax.nn.silu, jax.nn.gelu
    assert len({keys.description(network(each), []) for each in activations}) == 4

    def on_the_host(density, sigma):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), float), density)

    assert as_a_new_process(jlapw.Model(on_the_host)) == (2.75, True) and not list(folder.iterdir())


def test_a_functional_may_close_over_a_tracer(folder):
    def value(factor):
        return exchange(jlapw.Model(lambda density, sigma: factor * density.sum()), DENSITY)[0][0, 0]

    assert jax.jit(jax.value_and_grad(value))(2.0) == (3.5, 0.75) and not list(folder.iterdir())


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        jax.grad,
        jax.hessian,
        lambda f: jax.jit(jax.grad(f)),
        lambda f: jax.grad(jax.jit(f)),
        lambda f: lambda x: jax.jit(jax.vmap(f, 1))(np.outer(x, [1, 2, 3])),
    ],
    ids=["jit", "grad", "hessian", "jit-grad", "grad-jit", "jit-vmap"],
)
def test_a_transformed_program_is_stored_too(folder, transform):
    def through(function):
        return transform(lambda x: function(jlapw.Model("lda"), x)[0][0, 0])(DENSITY)

    expected = through(_exchange)
    for is_first in True, False:
        value, traced = in_a_new_process(through, exchange)
        assert traced == is_first and np.allclose(value, expected, rtol=1e-12, atol=0)


def test_a_users_jit_is_one_program_to_jaxs_cache_in_every_process(folder):
    def text():
        return jax.jit(lambda x: exchange(MODEL, x)[0]).lower(DENSITY).as_text()

    first, _ = in_a_new_process(text)
    assert in_a_new_process(text) == (first, False)


def test_threads_share_one_program(folder):
    def together():
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(lambda n: float(exchange(own, n * DENSITY)[0][0, 0]), [1, 2, 4, 8]))

    own = own_model()
    assert in_a_new_process(together)[0] == [2.75, 2.5, 3.5, 6.25] and len(traces) == 1


@pytest.mark.parametrize("broken", ["executable_to_bytes", "executable_from_bytes", "lowered_from_bytes"])
def test_a_change_in_jaxs_internals_costs_only_a_compile(folder, monkeypatch, broken):
    monkeypatch.setattr(jax_internals, broken, lambda *_: 1 / 0)
    for _ in range(2):
        assert as_a_new_process(own_model())[0] == 2.75
        assert in_a_new_process(jax.jit(lambda x: exchange(own_model(), x)[0]), DENSITY)[0] == 2.75


TINY = """
import jlapw
crystal = jlapw.Crystal([[4, 0, 0], [0, 4, 0], [0, 0, 5]], [[0, 0, 0], [0.2, 0.3, 2.2]], ["He", "He"])
basis = jlapw.Basis.build(crystal, kpts=(1, 1, 1), precision="fast", rkmax=3, lmax_apw=3, lmax_potential=2)
state = jlapw.scf(crystal, jlapw.Model("lda"), basis, jlapw.Solver(density_tolerance=1e-7))
results = [float(state.free_energy), *jlapw.forces(state).ravel().tolist()]
"""


def stored_programs(folder):
    """Each holds the shapes of its results or JAX's description of them. The radial tables beside them do not."""
    return [entry for entry in folder.iterdir() if b"jax._src" in entry.read_bytes()]


def test_plain_jit_gives_the_same_energy_and_forces_and_stores_no_program(tmp_path):
    environment = os.environ | {"JLAPW_PLAIN_JIT": "1", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    plain = subprocess.check_output([sys.executable, "-c", TINY + "print(results)"], env=environment)
    exec(TINY, usual := {})
    assert np.allclose(json.loads(plain), usual["results"], rtol=0, atol=1e-9)
    assert max(usual["results"][1:]) > 1e-3
    (folder,) = tmp_path.glob("programs-*")
    assert not stored_programs(folder)


def test_plain_jit_takes_shapes_and_tracers_and_loads_nothing(folder, monkeypatch):
    monkeypatch.setattr(preload, "cores", lambda: 2)
    monkeypatch.setattr(preload, "_used", [])
    monkeypatch.setattr(preload, "_loading", {})
    value, _ = as_a_new_process()
    preload.remember("a command")
    preload._used.clear()
    (entry,) = stored_programs(folder)

    monkeypatch.setattr(jax_internals, "PLAIN_JIT", True)
    preload.start("a command")
    assert not preload._loading
    entry.unlink()
    assert exchange(*programs.as_shapes((MODEL, DENSITY)))[0].shape == (1, 1)
    assert np.isclose(jax.jit(jax.value_and_grad(lambda x: exchange(MODEL, x)[0][0, 0]))(DENSITY)[0], value)
    assert not stored_programs(folder)


def test_no_folder_is_trusted_that_others_could_replace(tmp_path):
    (tmp_path / "shared" / "mine" / "programs").mkdir(parents=True)
    (tmp_path / "link").symlink_to("shared/mine")
    (tmp_path / "own" / "programs").mkdir(parents=True)
    (tmp_path / "shared" / "link").symlink_to(tmp_path / "own")
    folders = [tmp_path / name / "programs" for name in ("shared/mine", "link", "shared/link")]
    for mode, is_safe in (0o755, True), (0o777, False), (0o1777, True):
        (tmp_path / "shared").chmod(mode)
        assert list(map(disk_cache._is_private, folders)) == [is_safe] * 3
    assert not disk_cache._is_private(tmp_path / "shared" / "mine")  # its parent


def test_a_folder_that_others_can_write_to_or_that_cannot_exist_costs_only_a_compile(folder):
    value, _ = as_a_new_process()
    folder.chmod(0o777)
    assert as_a_new_process() == (value, True)
    jax.config.update("jax_compilation_cache_dir", str(next(folder.iterdir())))  # a file
    assert as_a_new_process() == (value, True)


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "LARGEST", 2500)
    for age, key in enumerate("ab"):
        disk_cache.write(key, bytes(1000))
        os.utime(disk_cache._path(key), (age, age))
    disk_cache.read("a")
    disk_cache.write("c", bytes(1000))
    assert [disk_cache.read(key) is not None for key in "abc"] == [True, False, True]


def test_a_strained_or_a_similar_crystal_has_the_same_shapes():
    def signature(tree):
        leaves, structure = jax.tree.flatten(tree)
        return structure, [leaf.shape for leaf in leaves]

    plain, strained = (
        jlapw.Basis.build(silicon_crystal().strained(strain * np.eye(3)), kpts=(4, 4, 4))
        for strain in (0, 0.005)
    )
    assert plain.settings != strained.settings and signature(plain) == signature(strained)
    cobalt, nickel = (
        jlapw.Basis.build(jlapw.Crystal(a * FCC, [[0, 0, 0]], [symbol]), kpts=(4, 4, 4), rmt={symbol: 2.2})
        for symbol, a in (("Co", 3.34), ("Ni", 3.33))
    )
    assert signature(basis_arrays(cobalt)) == signature(basis_arrays(nickel))


LINES = {
    "_tables": 900,
    "potential": 2800,
    "pose_problem": 2200,
    "choose_effort": 150,
    "preconditioner_parts": 650,
    "preconditioner_inverses": 650,
    "bands": 2600,
    "filling": 400,
    "sums": 950,
    "solution_of": 950,
    "next_carry": 2700,
}


def test_each_stage_lowers_to_a_bounded_number_of_lines(silicon, monkeypatch):
    """The time to compile follows them."""
    lines = {}

    def count(self, *arguments):
        lowered = eqx.filter_jit(self._function).lower(*arguments)
        lines[self.__name__] = lowered.as_text().count("\n")
        return jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), eqx.filter_eval_shape(self._function, *arguments)
        )

    state = jlapw.State(silicon.crystal, MODEL, silicon.basis, silicon.solver, carry_of(silicon))
    monkeypatch.setattr(Program, "__call__", count)
    step.scf_step(state)
    assert lines.keys() == LINES.keys()
    assert not {name: count for name, count in lines.items() if count > LINES[name]}


@pytest.mark.skipif(not allocator._has_huge_pages(), reason="needs glibc 2.35 and transparent huge pages")
@pytest.mark.parametrize(
    ("program", "argument", "own", "starts"),
    [
        ("jlapw", "version", None, 2),
        ("jlapw", "--version", None, 1),
        ("jlapw", "version", "glibc.malloc.check=0", 1),
        ("mine.py", "version", None, 1),
    ],
)
def test_only_the_command_restarts_for_huge_pages_and_a_users_setting_stands(
    tmp_path, program, argument, own, starts
):
    (tmp_path / program).write_text(
        "import os, jlapw\nfrom jlapw.cli.main import commands, main\n"
        "commands.command('version')(lambda: print(jlapw.__version__))\n"
        "print(os.getenv('GLIBC_TUNABLES'), flush=True)\nmain()"
    )
    environment = {name: value for name, value in os.environ.items() if name != "GLIBC_TUNABLES"}
    environment |= {"GLIBC_TUNABLES": own} if own else {}
    output = subprocess.check_output(
        [sys.executable, tmp_path / program, argument], env=environment, text=True
    )
    *settings, version = output.splitlines()
    assert len(settings) == starts and jlapw.__version__ in version
    assert "hugetlb=1" in settings[-1] if starts == 2 else settings == [str(own)]


@pytest.mark.parametrize("arguments", [["--help"], ["scf", "--help"], ["scf", "POSCAR", "--kpt", "4"]])
def test_help_and_mistakes_need_no_jax(arguments):
    outcome = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jlapw", *arguments], capture_output=True, text=True
    )
    assert "--kpts" in outcome.stdout + outcome.stderr or "Commands" in outcome.stdout
    assert " click\n" in outcome.stderr and " jax\n" not in outcome.stderr


@pytest.mark.parametrize("imports", ["jlapw, jax", "jax, jlapw"])
def test_importing_jlapw_turns_on_double_precision_and_changes_nothing_else(imports):
    code = f"""
import os
before = dict(os.environ)
import {imports}
assert jax.config.jax_enable_x64
[getattr(jlapw, name) for name in jlapw.__all__]
assert not [name for name in set(os.environ) - set(before) if name.startswith(("XLA", "JAX"))]
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment)


def test_a_gpu_times_no_kernels_unless_the_user_asks(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    options = jax_internals.compiler_options("gpu", quick=False)
    assert options == {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
    assert (
        jax.jit(lambda x: 2 * x, compiler_options=options)(1.0) == 2
    )  # XLA refuses a name that it does not know
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_autotune_level=4")
    assert list(jax_internals.compiler_options("gpu", quick=False)) == ["xla_gpu_enable_triton_gemm"]
