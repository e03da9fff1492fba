"""The numba kernels that analyse a symmetric pattern before it is factorised. SciPy exposes none of this."""

import numpy as np

from .basic import Array
from .loading import kernel
from .minimum_degree import _PAUSE_STEPS


@kernel(reorder=False, allocates=False)
def pair_rows(indptr: Array, indices: Array, sizes: Array, taken: Array, out: Array) -> None:
    """Give each row in turn the column of its largest entry that is not `taken`; `out` stays as it is for none."""
    for i in range(out.size):
        largest = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if sizes[k] > largest and not taken[indices[k]]:
                largest, out[i] = sizes[k], indices[k]
        if largest > 0:
            taken[out[i]] = True


@kernel(reorder=False, allocates=False)
def parents(indptr: Array, indices: Array, order: Array, position: Array, ancestor: Array, out: Array) -> None:
    """The elimination tree (Liu, 1986) of a graph whose nodes go in `order`, by position. The last two hold −1."""
    for i in range(out.size):
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[k]]
            while 0 <= j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above < 0:
                    out[j] = i
                j = above


@kernel(reorder=False, allocates=False)
def postorder(parent: Array, size: Array, free: Array, out: Array) -> None:
    """Each node's place in an order that keeps subtrees together, with the latest child next to its parent.

    `size` holds ones, and `free` is scratch.
    """
    top = parent.size
    for i in range(parent.size):
        if parent[i] >= 0:
            size[parent[i]] += size[i]
    for i in range(parent.size - 1, -1, -1):
        if parent[i] < 0:
            out[i] = top - 1
            top -= size[i]
        else:
            out[i] = free[parent[i]] - 1
            free[parent[i]] -= size[i]
        free[i] = out[i]


@kernel(reorder=False, allocates=False)
def column_counts(graph: tuple[Array, ...], parent: Array, weights: Array, seen: Array, first: int, out: Array) -> int:
    """Add up the weights of the rows below each node in the factor, by walking each row's subtree.

    It goes on from row `first`, and returns the row at which it has paused. `seen` starts as −1.
    """
    (indptr, indices, order, position), steps = graph, 0
    for i in range(first, out.size):
        if steps > _PAUSE_STEPS:
            return i
        for k in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[k]]
            while j < i and seen[j] != i:
                seen[j] = i
                out[j] += weights[i]
                j, steps = parent[j], steps + 1
    return out.size


@kernel(reorder=False, allocates=False)
def chain_siblings(parent: Array, weights: Array, counts: Array, scratch: tuple[Array, ...]) -> None:
    """Let a node adopt its elder siblings once their updates hold as many entries as the parent's front.

    Under some dozens of long rows, thousands of large updates would otherwise wait for one parent. In a chain they are
    added up as they come, and form supernodes. `scratch` has three arrays of zeros, and two of −1.
    """
    family, waiting, is_chained, elder, youngest = scratch
    for i in range(parent.size):
        if parent[i] >= 0:
            family[parent[i]] += 1
    for i in range(parent.size):
        above = parent[i]
        if above < 0 or family[above] <= _LARGE_FAMILY or weights[above] + counts[above] <= _WIDE_FRONT:
            continue
        size = weights[above] + counts[above]
        elder[i], youngest[above] = youngest[above], i
        waiting[above] += counts[i] * counts[i]
        if waiting[above] > size * size or (is_chained[above] and 2 * counts[i] > size):
            sibling = elder[i]
            while sibling >= 0:
                parent[sibling], sibling = i, elder[sibling]
            elder[i], counts[i], waiting[above], is_chained[above] = -1, size, 0, 1


@kernel(reorder=False, allocates=False)
def supernodes(parent: Array, weights: Array, counts: Array, slack: float, starts: Array) -> None:
    """Mark where supernodes start. A node joins its last child's while that adds few zeros to the factor."""
    width, zeros = 0, 0
    for i in range(parent.size):
        joined = False
        if i and parent[i - 1] == i:
            more = zeros + width * (weights[i] + counts[i] - counts[i - 1])
            joined = more <= 24 + slack * (width + weights[i]) * (counts[i] + (width + weights[i]) / 2)
            zeros = more
        starts[i] = not joined
        width, zeros = (width + weights[i], zeros) if joined else (weights[i], 0)


@kernel(reorder=False, allocates=False)
def upper_pattern(
    rows: Array,
    columns: Array,
    position: Array,
    scratch: tuple[Array, ...],
    indptr: Array,
    indices: Array,
    slots: Array,
) -> None:
    """The CSR pattern of some entries, renumbered and put above the diagonal, and each one's slot in it.

    A row's columns come in the order in which they are first given. `np.unique` would take five times as long.
    `scratch` has zeros for each row and one more, room for each entry, and −1 for each row.
    """
    ends, ranked, slot = scratch
    for k in range(rows.size):
        ends[min(position[rows[k]], position[columns[k]]) + 1] += 1
    for i in range(slot.size):
        ends[i + 1] += ends[i]
    for k in range(rows.size):
        row = min(position[rows[k]], position[columns[k]])
        ranked[ends[row]], slots[k] = k, max(position[rows[k]], position[columns[k]])
        ends[row] += 1
    count = start = 0
    for i in range(slot.size):
        first = count
        for at in range(start, ends[i]):
            k = ranked[at]
            if slot[slots[k]] < first:
                slot[slots[k]], indices[count], count = count, slots[k], count + 1
            slots[k] = slot[slots[k]]
        indptr[i + 1], start = count, ends[i]


@kernel(reorder=False)
def search(indptr: Array, indices: Array, parts: Array, sources: Array, distances: Array) -> None:
    """Breadth first from all sources at once, never leaving a part. `distances` holds −1."""
    queue, end = np.empty(parts.size, np.int64), sources.size
    for k in range(end):
        queue[k], distances[sources[k]] = sources[k], 0
    for at in range(parts.size):
        if at == end:
            break
        i = queue[at]
        for j in indices[indptr[i] : indptr[i + 1]]:
            if distances[j] < 0 and parts[j] == parts[i]:
                queue[end], distances[j], end = j, distances[i] + 1, end + 1


@kernel(reorder=False, allocates=False)
def mark_edges(indptr: Array, indices: Array, parts: Array, distances: Array, out: Array) -> None:
    """Mark the nodes that have a neighbour in their part at a greater distance."""
    for i in range(parts.size):
        for j in indices[indptr[i] : indptr[i + 1]]:
            if distances[j] > distances[i] and parts[j] == parts[i]:
                out[i] = True
                break
