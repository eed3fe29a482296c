"""`jlapw check`: small crystals that between them take every kind of arithmetic, against what a CPU gave."""

import sys
import time
from typing import Any, NamedTuple

import click
import jax
import numpy as np

import jlapw
from jlapw.cli.options import Options
from jlapw.cli.results import finish
from jlapw.numerics import products
from jlapw.runtime.arguments import as_array
from jlapw.runtime.machine import default_device

_ENERGY_TOLERANCE = 1e-7  # hartree
_PRODUCT_TOLERANCE = 1e-5
_FCC = 1 - np.eye(3)
_BCC = 1 - 2 * np.eye(3)


class Case(NamedTuple):
    crystal: tuple[Any, ...]
    kpts: int
    energy: float
    force: float  # on the first atom, along x
    virial: float  # volume times the stress along x
    xc: str = "pbe"
    rkmax: float = 7
    lmax: tuple[int, int] = 8, 8  # lmax_apw and lmax_lapw
    gradient_tolerance: float = 1e-6  # hartree/bohr, and hartree per unit of strain


CASES = {
    "Si, real": Case(
        (5.13 * _FCC, [[0, 0, 0], [2.565] * 3], ["Si", "Si"]), 4, -580.065044181, 0.0, -0.02397815
    ),
    "AlP, complex": Case(
        (5.15 * _FCC, [[0, 0, 0], [2.68, 2.52, 2.6]], ["Al", "P"]), 3, -584.952190625, 0.01164028, -0.03666189
    ),
    "Fe, magnetic": Case((2.71 * _BCC, [[0, 0, 0]], ["Fe"], [2.5]), 8, -1272.796110415, 0.0, 0.05743387),
    # S is nearly singular, which makes this case the most sensitive to rounding.
    "ZnS, high cutoff": Case(
        (5.11 * _FCC, [[0, 0, 0], [2.555] * 3], ["Zn", "S"]),
        2,
        -2191.460680863,
        0.0,
        -0.00962584,
        "lda",
        12,
        (12, 5),
        gradient_tolerance=1e-5,  # the eigensolvers themselves differ by 5e-7 here
    ),
}


def figures(case: Case) -> list[float]:
    crystal = jlapw.Crystal(*case.crystal)
    cutoffs = {"rkmax": case.rkmax, "lmax_apw": case.lmax[0], "lmax_lapw": case.lmax[1]}
    radii = dict.fromkeys(crystal.symbols, 2.1)
    basis = jlapw.Basis.build(crystal, kpts=(case.kpts,) * 3, rmt=radii, **cutoffs)
    model = jlapw.Model(case.xc, spin=any(crystal.moments))
    solver = jlapw.Solver(density_tolerance=as_array(1e-7))
    state = jlapw.scf(crystal, model, basis, solver).check()
    virial = np.asarray(jlapw.stress(state))[0, 0] * abs(np.linalg.det(case.crystal[0]))
    return [float(state.free_energy), float(np.asarray(jlapw.forces(state))[0, 0]), float(virial)]


def single_precision_error() -> float:
    """Of the solver's own product, relative: about 3e-7 with 24 bits, and 3e-4 with the 11 of TF32."""
    left, right = np.random.default_rng(0).normal(size=(2, 256, 256))
    product = jax.jit(lambda *factors: products.matmul(*products.in_single(factors)))(left, right)
    return float(np.linalg.norm(np.asarray(product) - left @ right) / np.linalg.norm(left @ right))


def _peak_gb(device: Any) -> float:
    """Of the device, or of the process if the device is the CPU."""
    import resource  # Windows has none

    unit = 1 if sys.platform == "darwin" else 1024  # bytes
    in_process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return (device.memory_stats() or {}).get("peak_bytes_in_use", in_process) / 1e9


def check(options: Options) -> None:
    device = default_device()
    described = f"{device.device_kind} ({device.platform})"
    results: dict[str, Any] = {"device": described, "jax": jax.__version__, "cases": {}}
    for name, case in CASES.items():
        click.echo(f"{name}: compiling, then running twice ...", err=True)
        started = time.perf_counter()
        figures(case)
        compiled = time.perf_counter()
        errors = abs(np.array(figures(case)) - (case.energy, case.force, case.virial))
        results["cases"][name] = {
            "right": bool(errors[0] < _ENERGY_TOLERANCE and errors[1:].max() < case.gradient_tolerance),
            "energy_error_microhartree": 1e6 * float(errors[0]),
            "gradient_error_microhartree": 1e6 * float(errors[1:].max()),
            "first_s": compiled - started,
            "warm_s": time.perf_counter() - compiled,
        }
    wrong = [name for name, result in results["cases"].items() if not result["right"]]
    results["single_precision_error_ppm"] = 1e6 * (error := single_precision_error())
    if not error < _PRODUCT_TOLERANCE:
        wrong.append("products in single precision, which seem to run as TF32")
    results |= {"peak_memory_gb": _peak_gb(device), "passed": not wrong}
    if wrong:
        advice = "Do not trust this device: try JAX_PLATFORMS=cpu, and report this output."
        results["error"] = f"The figures differ from a CPU's for {'; '.join(wrong)}. {advice}"
    finish(results, options)
