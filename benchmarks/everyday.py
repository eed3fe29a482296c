"""The whole command `jlapw scf` beside FLEUR, each on its own defaults. Run it with nothing else on the machine.

FLEUR needs the set-up of run_fleur.py. jlapw runs in a new process, with an empty cache and then again.
"""

import argparse
import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ase.units import Hartree
from cases import CASES, DATA, load_case
from speed import run_json

import jlapw

EVERYDAY = DATA / "everyday_cases.json"


def measured(command, environment):
    """What the command prints as JSON, its seconds and its peak memory in GB."""
    start = time.perf_counter()
    words = [sys.executable, *map(str, command)]
    with subprocess.Popen(
        words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This command failed: {' '.join(words)}")
    return json.loads(output), time.perf_counter() - start, usage.ru_maxrss / 1e6


def whole_command(name, *options, first_options=()):
    """The figures of `jlapw scf` with an empty cache and then again, and the second run's output."""
    case, crystal = CASES[name], load_case(name)[0]
    compileall.compile_dir(Path(jlapw.__file__).parent, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        crystal.to_ase().write(path := Path(folder) / "POSCAR")
        command = [
            "-m",
            "jlapw",
            "scf",
            path,
            "--json",
            "--kpts",
            *case["kpts"],
            "--xc",
            case["xc"],
            *options,
        ]
        command += ["--smearing-ev", case["fermi_dirac_width"] * Hartree]
        if "kshift" in case:
            command += ["--kshift", *case["kshift"]]
        if case.get("spin"):
            command += ["--moments", " ".join(map(str, crystal.moments))]
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        first = measured([*command, *first_options], environment)[1]
        output, again, peak = measured(command, environment)
        plan = [word for word in command if word not in options]
        output["memory_gb"] = measured([*plan[:2], "info", *plan[3:]], environment)[0]["memory_gb"]
    return {"steps": output["iterations"], "first_s": first, "again_s": again, "again_peak_gb": peak}, output


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(json.loads(EVERYDAY.read_text())))
    parser.add_argument("--no-fleur", action="store_true")
    args, results = parser.parse_args(), []
    for name in args.names:
        results.append(result := whole_command(name)[0])
        if not args.no_fleur:
            fleur = run_json(Path(__file__).with_name("run_fleur.py"), EVERYDAY, name)
            result |= {"fleur_s": fleur["seconds"], "fleur_steps": fleur["settled_at_step"] or 0}
            result |= {f"{key}_ratio": fleur["seconds"] / result[f"{key}_s"] for key in ("first", "again")}
        print(name, json.dumps({key: round(value, 2) for key, value in result.items()}), flush=True)
    for key in () if args.no_fleur else ("first_ratio", "again_ratio"):
        print(f"geometric mean of {key}: {statistics.geometric_mean(r[key] for r in results):.2f}")
