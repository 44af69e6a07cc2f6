"""The package's imports point one way."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torchfsim"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
ORDER = ["cli", "studies", "maximising", "runs", "files", "solvers", "function_search"]
ORDER += ["links", "objectives", "model", "search"]


def imported(module):
    """Also within functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_there_is_no_import_cycle():
    graph = {module: set(imported(module)) for module in MODULES if module != "torchfsim"}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph) > 100


def test_no_part_imports_one_above_it_and_the_search_knows_no_settings():
    def part(module):
        return (*module.split("."), "")[1]

    for module in (module for module in MODULES if part(module) in ORDER):
        forbidden = ORDER[: ORDER.index(part(module))]
        if part(module) == "search":
            forbidden += ["config", "plugins", "support", "devices"]
        assert not [other for other in imported(module) if part(other) in forbidden], module


def test_no_two_classes_share_a_name():
    files = [*MODULES.values(), *(PACKAGE.parent / "train").glob("*.py")]
    statements = [node for file in files for node in ast.parse(file.read_bytes()).body]
    names = Counter(node.name for node in statements if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
