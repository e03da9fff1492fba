"""Imports point down the layers of docs/architecture.md."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_imports_point_down():
    layers = re.findall(
        r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(layers) == {path.stem for path in (ROOT / "sarc_mf").glob("*") if path.stem[:2] != "__"} - {"py"}
    for place, layer in enumerate(layers):
        for path in (ROOT / "sarc_mf" / layer).rglob("*.py"):
            depth = len(path.relative_to(ROOT / "sarc_mf").parts)
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert layers.index(node.module.split(".")[0]) > place, f"{path.name} imports {node.module}"
