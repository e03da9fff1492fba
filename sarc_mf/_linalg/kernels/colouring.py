"""Greedy colouring of a pattern's columns. SciPy's is private, and pyamg's needs the pattern of AᵀA to be formed."""

import numpy as np

from .basic import Array
from .loading import kernel


@kernel(reorder=False)
def colour_columns(row_starts: Array, columns: Array, column_starts: Array, rows: Array, colours: Array) -> None:
    """Each column with an entry takes the least colour that none sharing a row has. `colours` comes filled with −1."""
    taken_for = np.full(colours.size + 2, -1, np.int64)
    for j in range(colours.size):
        if column_starts[j] == column_starts[j + 1]:
            continue
        for k in range(column_starts[j], column_starts[j + 1]):
            for entry in range(row_starts[rows[k]], row_starts[rows[k] + 1]):
                taken_for[colours[columns[entry]] + 1] = j
        colour = 0
        while taken_for[colour + 1] == j:
            colour += 1
        colours[j] = colour
