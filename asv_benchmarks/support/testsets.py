"""The named sets of small problems."""

import csv
import functools
import json
from dataclasses import dataclass
from pathlib import Path

from . import s2mpj
from .formulas import from_formulas
from .reference import Reference
from .vectorised import LARGE

DATA = Path(__file__).parent.parent / "data"


@dataclass(frozen=True)
class Row:
    """A row of the paper's Table 1, with the best known objective."""

    evaluations: int
    objective: float


@functools.cache
def paper_table() -> dict[str, Row]:
    with (DATA / "paper_table.csv").open() as file:
        return {
            row["name"]: Row(int(row["paper_evaluations"]), float(row["objective"])) for row in csv.DictReader(file)
        }


def small_table() -> list[str]:
    return [name for name in paper_table() if name not in LARGE]


def further_cutest() -> list[str]:
    return (DATA / "cutest_more.txt").read_text().split()


@functools.cache
def all_hock_schittkowski() -> list[str]:
    """Every problem of S2MPJ named HS and a number."""
    files = (s2mpj.folder() / "src" / "python_problems").glob("HS*.py")
    return sorted((file.stem for file in files if file.stem[2:].isdigit()), key=lambda name: int(name[2:]))


def hock_schittkowski() -> list[str]:
    """Those that have bounds or inequalities."""
    return [name for name in all_hock_schittkowski() if load(name).bounds or load(name).constraint_bounds]


@functools.cache
def load(name: str) -> Reference:
    if name in LARGE:
        return LARGE[name](1000)
    formulas = json.loads((DATA / "formulas.json").read_text())
    return from_formulas(name, **formulas[name]) if name in formulas else s2mpj.load(name)
