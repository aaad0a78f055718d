import ast

from systems import ROOT

LAYERS = [
    "runtime", "geometry", "sparse", "parameters", "coulomb", "solvers", "dftb", "keywords", "validation", "report",
    "calculator", "io", "build", "md", "analysis", "fitting", "cli",
]  # fmt: skip


def test_a_layer_imports_only_from_those_below_it():
    package = ROOT / "ase_css"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), f"{path} imports {node.module}"
