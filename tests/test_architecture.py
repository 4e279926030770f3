import ast
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "snnpl_dask"
LAYERS = [
    "tiles",
    "model",
    "io",
    "graph",
    "estimate predict simulate",
    "uncertainty",
    "api",
    "report",
    "pipeline",
    "cli",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def test_each_package_imports_only_from_those_below_it():
    upward = []
    for path in PACKAGE.glob("*/**/*.py"):
        home = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("snnpl_dask."):
                other = node.module.split(".")[1]
                if other != home and RANK.get(other, -1) >= RANK[home]:
                    upward.append(f"{path.relative_to(PACKAGE)} imports {node.module}")
    assert upward == []
