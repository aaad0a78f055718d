import ast

import pytest
from systems import ROOT

LAYERS = [
    "runtime", "geometry", "sparse", "parameters", "coulomb", "solvers", "models", "engine", "keywords", "validation",
    "chemistry", "readers", "report", "results", "electrons", "embedding", "corrections", "identity", "suitability",
    "assembly", "calculator",    "io", "build", "md", "analysis", "fitting", "cli",
]  # fmt: skip
PACKAGE = ROOT / "ase_css"


def imports(folder=""):
    """Yield (importing module, imported module) within the package, each as a tuple of names."""
    for path in (PACKAGE / folder).rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_own = isinstance(node, ast.ImportFrom) and node.level and node.names[0].name != "__version__"
            if is_own and not parts[0].startswith("__"):
                yield parts, (*parts[: -node.level], *(node.module or node.names[0].name).split("."))


def test_a_layer_imports_only_from_those_below_it():
    for importer, imported in imports():
        assert LAYERS.index(imported[0]) <= LAYERS.index(importer[0]), f"{importer} imports {imported}"


def test_the_engine_knows_no_hamiltonian():
    used = {imported for _, imported in imports("engine") if imported[0] in ("models", "parameters")}
    assert used == {("models", "protocol"), ("models", "tiles")}


@pytest.mark.parametrize("folder", ["md", "cli", "fitting"])
def test_no_private_part_of_the_calculator_is_used(folder):
    for path in (PACKAGE / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                assert "calc" not in ast.unparse(node.value), f"{path}: {ast.unparse(node)}"
