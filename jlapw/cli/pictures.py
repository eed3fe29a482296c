"""The file of --plot."""

from pathlib import Path
from typing import Any

from jlapw.cli.job import Job
from jlapw.io.plots import plot, require_plot_format


def plot_path(job: Job) -> Path | None:
    """Checked before any work is done."""
    if path := job.output("plot"):
        require_plot_format(path)
    return path


def draw(job: Job, result: Any, path: Path | None, **style: Any) -> None:
    if path:
        with job.outputs.writing_if_possible(path):
            plot(result, path, title=job.crystal.formula, overwrite=job.outputs.overwrite, **style)
