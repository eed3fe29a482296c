"""The share of a run's matrix products, by operations, that is in double precision.

JAX's profiler counts how often each product of the compiled stages runs. Factorisations, FFTs and elementwise work
are left out; all but the FFTs of corrections are in double precision.
"""

import argparse
import math
import re
import tempfile
from collections import Counter
from pathlib import Path

import jax
from cases import load_case

import jlapw
from jlapw.runtime import programs

INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\w+)\[([\d,]*)\]\S* ([\w-]+)\((?:%([^,)]+))?")
BITS_AND_FLOPS = {"f32": (32, 2), "c64": (32, 8), "f64": (64, 2), "c128": (64, 8)}  # of a multiply-add


def products(text):
    """{instruction: Counter of operations by bits}, with each fusion's own products."""
    shapes, found, within, computation = {}, {}, {}, None
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            within[computation := header[1]] = Counter()
        elif match := INSTRUCTION.match(line):
            name, dtype, shape, kind, left = match.groups()
            shapes[name] = [int(n) for n in shape.split(",") if n]
            if kind == "dot" and dtype in BITS_AND_FLOPS:
                summed = re.findall(r"\d+", re.search(r"lhs_contracting_dims=\{(.*?)\}", line)[1])
                bits, flops = BITS_AND_FLOPS[dtype]
                terms = math.prod(shapes[name]) * math.prod(shapes[left][int(axis)] for axis in summed)
                found[name] = Counter({bits: flops * terms})
                within[computation] += found[name]
            elif kind == "fusion":
                found[name] = within[re.search(r"calls=%([^,\s]+)", line)[1]]
    return found


def operations(name):
    crystal, model, keywords = load_case(name)
    basis = jlapw.Basis.build(crystal, **keywords)
    programs.clear()
    jlapw.scf(crystal, model, basis)
    texts = [each.executable.result().as_text() for each in programs._programs.values()]
    costs, total = {re.match(r"HloModule (\w+)", text)[1]: products(text) for text in texts}, Counter()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(jlapw.scf(crystal, model, basis))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for event in (event for plane in profile.planes for line in plane.lines for event in line.events):
        stats = dict(event.stats)
        if not event.name.startswith("end"):
            total += costs.get(stats.get("hlo_module"), {}).get(stats.get("hlo_op"), Counter())
    return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["srtio3", "zno", "brucite"])
    for name in parser.parse_args().names:
        count = operations(name)
        print(
            f"{name}: {count.total() / 1e9:.0f} GFLOP, {count[64] / count.total():.0%} in double precision",
            flush=True,
        )
