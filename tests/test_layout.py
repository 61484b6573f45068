"""The structure that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import torchscad as ts
from torchscad._api import options, planning

PACKAGE = Path(ts.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "nn bayes signals _fit",
    "_api",
    "_method",
    "noise selection",
    "_backends",
    "rules operators",
    "_core",
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
HANDED_A_BACK_END = {"_method", "noise", "selection"}


def files_with(pattern):
    paths = (
        path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text("utf-8"), re.MULTILINE)
    )
    return {path.relative_to(PACKAGE).as_posix() for path in paths}


def imports_of(path):
    """The top-level parts of the package that a file imports, also for types or within functions."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        assert not any(name.startswith("torchscad") for name in absolute_names(node)), path
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*package[: len(package) - node.level + 1], *(node.module or "").split(".")]
            for alias in node.names:
                first = next(filter(None, [*module, alias.name]))
                yield first if first in RANKS else "__init__"


def absolute_names(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []


def test_imports_go_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for other in set(imports_of(path)) - {own}:
            if RANKS[other] <= RANKS[own] or (other == "_backends" and own in HANDED_A_BACK_END):
                wrong.append((path.relative_to(PACKAGE).as_posix(), other))
    assert wrong == []


def files_imported_by(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                named = source / alias.name
                places = (
                    named.with_suffix(".py"),
                    named / "__init__.py",
                    source.with_suffix(".py"),
                    source / "__init__.py",
                )
                yield next(each for each in places if each.exists())


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(files_imported_by(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_the_method_knows_no_device_and_no_autograd_mode():
    asks = r"\.is_(cpu|cuda|meta)\b|device\.type|is_grad_enabled|is_compiling|\.requires_grad\b"
    assert {name.split("/")[0] for name in files_with(asks)} - {"cli"} == {"_backends", "_core"}
    indirectly = files_with(r"\b(modes|devices)(\.\w| import)|\.no_grad")
    assert not {name.split("/")[0] for name in indirectly} & HANDED_A_BACK_END


def test_only_the_back_ends_import_what_computes():
    found = files_with(r"^\s*(import|from) (ptwt|triton|numba)\b")
    assert {name.split("/")[0] for name in found} == {"_backends"}


def test_private_torch_names_stand_in_one_file():
    assert files_with(r"torch\._|_pytree|_C\._|_dynamo_|_current_level") == {"_core/modes.py"}


def test_a_plan_is_built_once():
    first, second = (planning.plan_for(options.resolve({"level": 2}).recipe, (3, 99))[1] for _ in range(2))
    assert first is second
    assert first in {second}
