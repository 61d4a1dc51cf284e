import ast
import doctest
import inspect
import subprocess
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path

import pytest

import driftscape as ds
from driftscape.families import FAMILIES

SOURCE = Path(ds.__file__).parent
LAYERS = [
    "errors words options files progress caches compiled machine families",
    "data",
    "theory landscape",
    "sampling drawing",
    "wishart",
    "findings descriptive",
    "results report",
    "modelling",
    "demes graph",
    " ".join(FAMILIES),
    "comparison simulate",
    "distributions loading plots",
    "cli __init__",
    "__main__",
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}
ONE_WHOLE = (0, RANK["results"])  # the layers whose parts may import each other
TREES = {path.relative_to(SOURCE): ast.parse(path.read_text(encoding="utf-8")) for path in SOURCE.rglob("*.py")}


def imported(tree):
    """The parts of the package that a file imports anywhere: at its top, in functions, or for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module == "driftscape":
            yield from (name.name if name.name in RANK else "__init__" for name in node.names if name.name[0] != "_")
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("driftscape."):
            yield node.module.split(".")[1]
        elif isinstance(node, ast.Import):
            names = [name.name.split(".") for name in node.names]
            yield from (parts[1] if parts[1:] else "__init__" for parts in names if parts[0] == "driftscape")


def upward_imports(own, tree):
    return [
        other
        for other in imported(tree)
        if other != own and (RANK[other] > RANK[own] or (RANK[other] == RANK[own] and RANK[own] not in ONE_WHOLE))
    ]


def test_imports_run_one_way():
    assert upward_imports("results", ast.parse("def draw():\n    from driftscape.plots import traces")) == ["plots"]
    found = {str(path): upward_imports(path.with_suffix("").parts[0], tree) for path, tree in TREES.items()}
    assert not {path: others for path, others in found.items() if others}


def test_a_class_or_a_limit_has_one_meaning():
    names = Counter()
    for node in (node for tree in TREES.values() for node in tree.body):
        if isinstance(node, ast.ClassDef) and node.name[0] != "_":
            names[node.name] += 1
        elif isinstance(node, ast.Assign):
            assigned = (part.id for target in node.targets for part in ast.walk(target) if isinstance(part, ast.Name))
            names.update(name for name in assigned if name.startswith("MAX_"))
    assert [name for name, count in names.items() if count > 1] == ["BetaField"]  # the model, and its distribution


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(str(path), marks=[pytest.mark.slow] * (".fit(" in text))
        for path in sorted(TREES)
        if ">>> " in (text := (SOURCE / path).read_text("utf-8"))
    ],
)
def test_the_examples_in_docstrings(path):
    name = ".".join(("driftscape", *Path(path).with_suffix("").parts)).removesuffix(".__init__")
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted and not failed


def test_help_loads_nothing_slow():
    code = "import sys, driftscape.cli; print(*{'numpy', 'pandas', 'pymc', 'numba', 'matplotlib'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


@pytest.mark.parametrize("home", ["", "distributions", "field", "lattice", "plots", "simulate", "star", "theory"])
def test_every_public_name_has_a_docstring(home):
    module = getattr(ds, home) if home else ds
    bare = []
    for name in module.__all__:
        item = getattr(module, name)
        members = inspect.getmembers(item, lambda m: inspect.isfunction(m) or isinstance(m, property))
        own = [
            (key, member) for key, member in members if inspect.isclass(item) and key in vars(item) and key[0] != "_"
        ]
        own = [(key, member) for key, member in own if key not in ("logp", "support_point", "rv_op")]  # PyMC's hooks
        bare += [f"{name}.{key}" for key, thing in [("", item), *own] if not inspect.getdoc(thing)]
    assert not bare
