"""A folder of the package imports only from those before it."""

import ast
from pathlib import Path

import jenkf

LAYERS = [
    "errors", "arguments", "numerics", "data", "models", "problem", "kernels", "methods", "run",
    "plot", "examples", "cli", "__init__", "__main__",
]  # fmt: skip


def test_imports_point_one_way():
    root = Path(jenkf.__file__).parent
    for path in root.rglob("*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jenkf."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path}: {node.module}"
