"""The README's figures, copied from the tables of the manual so that they cannot differ."""

import re

from .support import pages

_PEERS = {
    "semilinear2d 256": "control of −Δy + y³ = u, at 256²",
    "semilinear2d 1024": "at 1024²",
    "semilinear3d 32": "in 3-D, at 32³",
}
_GALLERY = {
    "bounded_control 256": "the first, with bounds on u",
    "bounded_state 128": "with a bound on y",
    "heat 30": "heat in time",
    "resistivity 64": "an inversion with four sources",
    "elasticity3d 12": "elasticity in 3-D",
    "navier_stokes 142": "Navier-Stokes flow",
}


def _block(page: str, name: str) -> str:
    return (pages.DOCS / page).read_text("utf-8").split(f"<!-- {name} -->")[1]


def _rows(page: str, name: str) -> dict[str, list[str]]:
    lines = [line.strip("|").split("|") for line in _block(page, name).splitlines() if line.startswith("|")]
    return {first.strip(" `"): [cell.strip() for cell in cells] for first, *cells in lines}


def _seconds(cell: str) -> str:
    return cell.partition(" s")[0]


def text() -> str:
    peers, gallery = _rows("performance.md", "peers"), _rows("performance.md", "gallery")
    rows = [[title, peers[label][0], *map(_seconds, peers[label][2:])] for label, title in _PEERS.items()]
    rows += [
        [title, gallery[label][0], *map(_seconds, gallery[label][2:4]), "", ""] for label, title in _GALLERY.items()
    ]
    published = re.findall(r"ratios is ([\d.]+\d)", _block("performance.md", "published"))[0]
    simulations = _rows("performance.md", "simulations")["ratio, by geometric mean"]
    gradient, squares = (cell.split(" / ")[1] for cell in simulations[1:])
    runs, solved, by_ipopt, *_, time = _rows("robustness.md", "sparse")["all"]
    return (
        f"{pages.table(['seconds for', 'variables', 'sarc_mf', 'Ipopt', 'ROL', 'trust-constr'], rows)}\n\n"
        f"- On twelve published benchmarks it is {published} times as fast as Ipopt, by geometric mean.\n"
        f"- With only a gradient, it needs {gradient} times the simulations of a hand-scaled L-BFGS-B to close all but "
        f"10⁻⁶ of the gap; as a sum of squares, {squares} times.\n"
        f"- Of {runs} runs of sparse nonconvex models it solves {solved}, and Ipopt {by_ipopt}. "
        f"There it takes {time} times Ipopt's time."
    )


def write() -> None:
    pages.publish("../README.md", "headline", text())


if __name__ == "__main__":
    write()
