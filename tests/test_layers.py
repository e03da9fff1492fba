"""Imports point down the layers of docs/architecture.md."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

import sarc_mf
from sarc_mf import gallery

ROOT = Path(__file__).parent.parent


def test_imports_point_down_the_floors_of_the_linear_algebra():
    floors = re.findall(
        r"^\| `_linalg/(\w+)/` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(floors) == {path.stem for path in (ROOT / "sarc_mf" / "_linalg").glob("[!_]*")}
    for place, floor in enumerate(floors):
        for path in (ROOT / "sarc_mf" / "_linalg" / floor).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == 2:
                    assert floors.index(node.module.split(".")[0]) > place, f"{path.name} imports {node.module}"


def test_no_part_of_the_state_can_be_written_to():
    """A part changes only by making another, so that its own class is its one writer."""
    case = gallery.bounded_control(4)
    state = sarc_mf.Solver(case.problem, case.x0)._state
    boundary = state.point.limiter
    parts = [state, boundary, boundary.barrier.parameter, *filter(None, vars(state).values())]
    assert len(parts) > 10
    for part in parts:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, dataclasses.fields(part)[0].name, None)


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
