import ast
import re

from systems import ROOT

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
