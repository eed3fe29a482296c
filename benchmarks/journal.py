"""Results as one JSON line each, so that a sweep can be resumed or split over processes."""

import json
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def read(path):
    """The last record of each name. A line cut short by a kill is skipped."""
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return {record["name"]: record for record in (json.loads(line) for line in lines if line.endswith("}"))}


def append(path, record):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with Path(path).open("a") as file:
        file.write(json.dumps(record) + "\n")
    print(json.dumps(record), flush=True)


def pending(path, names):
    """The names without a record, checked one at a time."""
    return (name for name in names if name not in read(path))
