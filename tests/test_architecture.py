import ast
import dataclasses
import re

import pytest
from systems import ROOT

import jlapw
from jlapw.terms.catalogue import KINDS

LAYERS = [
    "runtime",
    "numerics",
    "xc",
    "atom",
    "system",
    "basis",
    "potential",
    "hamiltonian",
    "eigen",
    "density",
    "bloch",
    "exchange",
    "terms",
    "cycle",
    "derivatives",
    "properties",
    "io",
    "workflows",
    "cli",
]

ASKS_THE_TERMS = ROOT / "jlapw" / "basis" / "demands.py"  # `Basis.build` takes a model
SOURCES = {path: path.relative_to(ROOT).with_suffix("").parts for path in (ROOT / "jlapw").glob("*/**/*.py")}


def imports(path):
    """Every module that a file imports, also inside functions and by a relative name, as a tuple of words."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = SOURCES[path][: -node.level] if node.level else ()
            module = (*package, *(node.module.split(".") if node.module else ()))
            yield from ((*module, alias.name) for alias in node.names)


def test_each_folder_imports_only_from_those_above_it():
    assert {path.parent.name for path in (ROOT / "jlapw").glob("*/__init__.py")} == set(LAYERS)
    for path, (_, layer, *_) in SOURCES.items():
        for package, *rest in imports(path):
            if package == "jlapw" and rest[:1] not in (["version"], ["jax_settings"]):
                # The package itself holds the public names, of every layer.
                rank = LAYERS.index(rest[0] if rest and rest[0] in LAYERS else "cli")
                assert rank <= LAYERS.index(layer) or path == ASKS_THE_TERMS, (path, rest)


def test_no_term_is_named_outside_its_folder():
    names = re.compile(rf"\b({'|'.join(kind.__name__ for kind in KINDS)}|TAU)\b")
    for path, (_, layer, *_) in SOURCES.items():
        if layer != "terms":
            used = {module[2] for module in imports(path) if module[:2] == ("jlapw", "terms")}
            assert used <= {"catalogue", "keywords"} and not names.search(path.read_text()), path


MODEL_FIELDS = {"xc", "smearing", "relativity", "spin", "axis"}
TERM_FIELDS = {field.name for field in dataclasses.fields(jlapw.Model)} - MODEL_FIELDS
# Other classes have these too, so they count only on what is named like a model.
SHARED_NAMES = {"terms", "directions", "total_moment"}


def questions_about_terms(tree):
    """Reading a term's field of a model, and testing for a hybrid or for spin-orbit coupling."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr in TERM_FIELDS:
            owner = ast.unparse(node.value)
            if node.attr not in SHARED_NAMES or re.search(r"(model|base|excited)\w*$", owner):
                yield ast.unparse(node)
        if isinstance(node, ast.Name) and node.id == "is_hybrid":
            yield node.id
        if isinstance(node, ast.Call | ast.Compare):
            yield from re.findall(
                r"^isinstance\(.*Hybrid|^.*\.relativity [!=]= 'spin-orbit'", ast.unparse(node)
            )


def loops_of_steps(tree):
    """Loops that take steps of the cycle, and calls of its mixer."""
    for node in ast.walk(tree):
        is_loop = isinstance(node, ast.For | ast.While | ast.ListComp | ast.GeneratorExp)
        if is_loop or isinstance(node, ast.FunctionDef):
            text = ast.unparse(node)
            repeats = is_loop or re.search(r"lax\.(while_loop|fori_loop|scan)\(", text)
            if repeats and any(getattr(x, "id", None) in ("advance", "scf_step") for x in ast.walk(node)):
                yield getattr(node, "name", "a loop")
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("next_carry"):
            yield "next_carry"


def others_private_members(tree):
    """Those with an underscore that the file does not define. A NamedTuple's are public."""
    nodes = list(ast.walk(tree))
    own = {"_replace", "_asdict", "_fields", "_field_defaults", "_make", "_exit", "_getframe"}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {
        node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")
    }
    for node in nodes:
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and node.attr not in own:
            yield from [ast.unparse(node)] * (ast.unparse(node.value) not in ("self", "cls"))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jlapw"):
            yield from (alias.name for alias in node.names if alias.name.startswith("_"))


def several_assignments(tree):
    """As in a, b = x, y."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign) and all(
            isinstance(x, ast.Tuple) for x in (node.targets[0], node.value)
        ):
            yield ast.unparse(node)


def findings(search, but=()):
    found = {
        "/".join(parts[1:]): list(search(ast.parse(path.read_text()))) for path, parts in SOURCES.items()
    }
    return {name: each for name, each in found.items() if each and not name.startswith(but)}


def test_only_the_terms_and_the_model_know_the_terms_fields():
    assert findings(questions_about_terms, but=("terms/", "system/", "xc/")) == {}


def test_there_is_one_step_and_one_loop():
    assert findings(loops_of_steps) == {"cycle/loop": ["iterate"], "cycle/step": ["next_carry"]}


def test_no_module_uses_anothers_private_members():
    assert findings(others_private_members) == {}


def test_each_line_has_one_assignment():
    assert findings(several_assignments) == {}


@pytest.mark.parametrize(
    "search, code",
    [
        (questions_about_terms, "n = len(state.model.hubbard)"),
        (questions_about_terms, "x = job.model.total_moment"),
        (questions_about_terms, "x = is_hybrid(xc)"),
        (questions_about_terms, "x = isinstance(model.xc, Hybrid)"),
        (questions_about_terms, "x = model.relativity == 'spin-orbit'"),
        (loops_of_steps, "while not state.converged:\n    state = scf_step(state)"),
        (
            loops_of_steps,
            "def f(x):\n    step = partial(advance, a, b)\n    return jax.lax.while_loop(c, step, x)",
        ),
        (loops_of_steps, "carry = stages.next_carry(a, b)"),
        (others_private_members, "x = state._carry"),
        (others_private_members, "from jlapw.cycle.step import _solve"),
        (several_assignments, "a, b = 1, 2"),
    ],
)
def test_the_searches_find_what_they_are_for(search, code):
    assert list(search(ast.parse(code)))
