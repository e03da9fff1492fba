"""Writing measured tables into the docs."""

import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy", *packages))
    processor = found[1] if found else platform.processor()
    return f"Measured on {os.cpu_count()} cores of an {processor}, with Python {platform.python_version()}, {versions}."


def publish(page: str, block: str, text: str) -> None:
    """Print `text`, and put it between the page's two comments that name `block`."""
    print(text, end="\n\n", flush=True)
    path = DOCS / page
    before, _, after = path.read_text(encoding="utf-8").split(f"<!-- {block} -->")
    path.write_text(f"{before}<!-- {block} -->\n{text}\n<!-- {block} -->{after}", encoding="utf-8")
