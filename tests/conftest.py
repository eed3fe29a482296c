"""Small crystals that many tests share, so that each program is compiled once."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

# Tests spend their time compiling. Subprocesses inherit these settings.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + OLD_EMITTERS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(200_000, 20, 20)  # tracing makes many objects and little garbage

import jax  # noqa: E402
import pytest  # noqa: E402
from systems import MODEL, SMALL, TIGHT, rattled_crystal, silicon_crystal  # noqa: E402

import jlapw  # noqa: E402
from jlapw.runtime import programs  # noqa: E402


@pytest.fixture(scope="session")
def silicon():
    """The case si-lda-nonrel."""
    crystal = silicon_crystal()
    basis = jlapw.Basis.build(crystal, kpts=(4, 4, 4), rmt={"Si": 2.1})
    return jlapw.scf(crystal, jlapw.Model("lda", "none", jlapw.FermiDirac(0.001)), basis)


@pytest.fixture(scope="session")
def rattled():
    """No symmetry, two elements, complex arithmetic, a GGA and relativity."""
    crystal = rattled_crystal()
    return jlapw.scf(crystal, MODEL, jlapw.Basis.build(crystal, **SMALL), TIGHT)


@pytest.fixture(scope="session")
def iron():
    crystal = jlapw.Crystal(2.71 * (1 - 2 * jax.numpy.eye(3)), [[0, 0, 0]], ["Fe"], [2.5])
    model = jlapw.Model("pbe", smearing=jlapw.FermiDirac(0.01), spin=True)
    return jlapw.scf(crystal, model, jlapw.Basis.build(crystal, kpts=(8, 8, 8), rmt={"Fe": 2.2}), TIGHT)


@pytest.fixture(autouse=True)
def release_programs():
    """Each compiled program holds thousands of memory maps, and Linux allows a process 65530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()
        programs.clear()


# `-m quick`: the beginnings of test ids. Those that run a cycle share the crystal `rattled`.
QUICK = (
    "test_architecture.py",
    "test_numerics.py::test_gaunt_numbers",
    "test_numerics.py::test_radial_mesh",
    "test_xc.py::test_energy_and_potential_agree_with_libxc",
    "test_atoms.py::test_hydrogen_like",
    "test_basis.py::test_silicon_has_the_known",
    "test_operators.py::test_the_potential_is_the_derivative",
    "test_terms.py::test_hubbards_energy_vanishes",
    "test_own_terms.py",
    "test_forces.py::test_forces_and_stress_are_the_slopes",
    "test_forces.py::test_an_unconverged_run",
    "test_properties.py::test_core_levels",
    "test_storage.py::test_a_state_comes_back_whole",
    "test_constraints.py::test_the_calculator_takes",
    "test_constraints.py::test_flags",
    "test_cli_config.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The slowest files start first, so that the workers finish together."""
    for item in items:
        if f"{item.path.name}::{item.name}".startswith(QUICK) and not item.get_closest_marker("long"):
            item.add_marker(pytest.mark.quick)
    slow = ["test_manual.py", "test_response.py", "test_devices.py", "test_ground_state.py", "test_forces.py"]
    slow += [
        "test_observables.py",
        "test_elasticity.py",
        "test_term_derivatives.py",
        "test_hybrids.py",
        "test_spinors.py",
        "test_terms.py",
        "test_spectra.py",
        "test_workflows.py",
        "test_cli.py",
        "test_storage.py",
        "test_batches.py",
    ]
    items.sort(key=lambda item: slow.index(item.path.name) if item.path.name in slow else len(slow))
