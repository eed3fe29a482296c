"""The README, the pages under docs/, the examples and the notebooks run as they are."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys

import nbclient
import nbformat
import pytest
from systems import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG = (
    "cu110_surface.py",
    "dispersion_d3.py",
    "lattice_error_bar.py",
    "own_scan.py",
    "train_on_experiment.py",
    "tune_hybrid.py",
    "water.py",
    "anisotropy.ipynb",
    "exchange_constant.ipynb",
    "strain_for_gap.ipynb",
    "train_functional.ipynb",
    "lattice_error_bar.ipynb",
    "train_on_experiment.ipynb",
)


def programs(pattern):
    paths = sorted(ROOT.glob(pattern))
    return [pytest.param(p, id=p.name, marks=[pytest.mark.long] * (p.name in LONG)) for p in paths]


def blocks(page, language):
    """A block after the comment `<!-- needs ... -->` needs what a test machine lacks."""
    return re.findall(rf"(?<!-->\n)```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    for settings in blocks(page, "toml"):
        with open("run.toml", "w") as file:
            file.write(settings)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("jlapw "):
            outcome = subprocess.run(
                [sys.executable, "-m", *shlex.split(line, comments=True)], capture_output=True, text=True
            )
            assert outcome.returncode == 0, outcome.stderr
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", programs("examples/*.py"))
def test_example(path, capsys):
    if path.name == "atomate2_flow.py":
        pytest.skip("test_hand_offs.py runs it, where atomate2 is installed")
    runpy.run_path(str(path))
    assert "nan" not in (output := capsys.readouterr().out) and output


@pytest.mark.parametrize("path", programs("notebooks/*.ipynb"))
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=900).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
