"""Kernels of the symbolic analysis: the order of elimination, and the tree of fronts. SciPy has neither on its own.

The order is by approximate minimum degree (Amestoy, Davis and Duff, 1996), with nodes ranked by the fill that each
would cause per variable (Rothberg and Eisenstat, 1998). An eliminated node becomes an *element*, which stands for the
clique of its neighbours. A node's list holds its elements, and then the nodes that it is still joined to directly.
"""

import numpy as np

from .basic import Array
from .loading import kernel, subroutine

Queue = tuple[Array, Array, Array, Array]  # For each key its first node; for each node the next, the last and its key.
State = tuple[Array, ...]
# A kernel pauses after this many steps, which take some tenths of a second.
_PAUSE_STEPS = 10_000_000
# Siblings are chained only if there are more of them than this ...
_LARGE_FAMILY = 8
# ... and their parent's front is wider than this.
_WIDE_FRONT = 24


@subroutine
def _enqueue(queue: Queue, node: int, key: int) -> None:
    heads, after, before, keys = queue
    after[node], before[node], keys[node] = heads[key], -1, key
    if heads[key] >= 0:
        before[heads[key]] = node
    heads[key] = node


@subroutine
def _dequeue(queue: Queue, node: int) -> None:
    heads, after, before, keys = queue
    if after[node] >= 0:
        before[after[node]] = before[node]
    if before[node] >= 0:
        after[before[node]] = after[node]
    else:
        heads[keys[node]] = after[node]


@subroutine
def _prune(lists: Array, nodes: Array, outside: Array, node: int, pivot: int, base: int) -> tuple[int, int]:
    """Drop from a node's list what the new element covers, and put that first. Returns the degree left, and a hash."""
    start, length, elements = nodes[node, 0], nodes[node, 1], nodes[node, 2]
    at, degree, key = start, 0, 0
    for k in range(start, start + elements):
        element = lists[k]
        if outside[element] > base:
            lists[at], at, degree, key = element, at + 1, degree + outside[element] - base, key + element
        else:
            outside[element] = 0
    middle = at
    for k in range(start + elements, start + length):
        other = lists[k]
        if nodes[other, 3] > 0:
            lists[at], at, degree, key = other, at + 1, degree + nodes[other, 3], key + other
    lists[at] = lists[middle]  # The pivot, or an element of its own, has left a free place.
    lists[middle] = lists[start]
    lists[start] = pivot
    nodes[node, 1], nodes[node, 2] = at + 1 - start, middle + 1 - start
    return degree, key


@subroutine
def _merge_twins(lists: Array, nodes: Array, first: int, after: Array, seen: Array, leader: Array, stamp: int) -> int:
    """Among a chain of nodes with one hash, those with equal lists become one. Returns the latest stamp in `seen`."""
    node = first
    while node >= 0 and after[node] >= 0:
        stamp += 1
        for k in range(nodes[node, 0], nodes[node, 0] + nodes[node, 1]):
            seen[lists[k]] = stamp
        last, other = node, after[node]
        while other >= 0:
            same = nodes[other, 1] == nodes[node, 1] and nodes[other, 2] == nodes[node, 2]
            k, end = nodes[other, 0], nodes[other, 0] + nodes[other, 1]
            while same and k < end:
                same, k = seen[lists[k]] == stamp, k + 1
            if same:
                nodes[node, 3] += nodes[other, 3]
                nodes[other, 3], leader[other], after[last] = 0, node, after[other]
            else:
                last = other
            other = after[other]
        node = after[node]
    return stamp


@subroutine
def _follow_leaders(leader: Array, turns: Array) -> None:
    for node in range(leader.size):
        while leader[leader[node]] != leader[node]:
            leader[node] = leader[leader[node]]
        turns[node] = turns[leader[node]]


@subroutine
def _gather(lists: Array, nodes: Array, outside: Array, queue: Queue, pivot: int, free: int) -> tuple[int, int]:
    """List from `free` on the nodes of the pivot's elements, and its neighbours. Returns their end and their weight."""
    own, elements, clique = nodes[pivot, 0], nodes[pivot, 2], 0
    for part in range(elements + 1):
        first, last = own + elements, own + nodes[pivot, 1]
        if part < elements:
            element = lists[own + part]
            first, last, outside[element] = nodes[element, 0], nodes[element, 0] + nodes[element, 1], 0
        for k in range(first, last):
            node = lists[k]
            weight = nodes[node, 3]
            if weight > 0:
                lists[free], free, clique, nodes[node, 3] = node, free + 1, clique + weight, -weight
                _dequeue(queue, node)
    return free, clique


@subroutine
def _measure_outside(lists: Array, nodes: Array, outside: Array, degrees: Array, clique: Array, base: int) -> None:
    for node in clique:
        for k in range(nodes[node, 0], nodes[node, 0] + nodes[node, 2]):
            element = lists[k]
            if outside[element] >= base:
                outside[element] += nodes[node, 3]
            elif outside[element]:
                outside[element] = base + degrees[element] + nodes[node, 3]


@subroutine
def _rank(
    nodes: Array, degrees: Array, waits: Array, queue: Queue, clique: Array, total: int, left: int
) -> tuple[int, int]:
    """Queue the nodes that are left in a new element of weight `total`. Returns their number, and their least key."""
    count, least = 0, queue[0].size
    for k in range(clique.size):
        node = clique[k]
        weight = -nodes[node, 3]
        if weight > 0:
            degree = min(degrees[node] + total, left) - weight
            clique[count], count, nodes[node, 3], degrees[node] = node, count + 1, weight, degree
            key = waits[node] or int(np.sqrt((degree + total - weight) * (degree - total + weight) / weight))
            _enqueue(queue, node, key)
            least = min(least, key)
    return count, least


@kernel(reorder=False, allocates=False)
def begin(
    graph: tuple[Array, Array], weights: Array, skipped: Array, waits: Array, lists: Array, state: State, queue: Queue
) -> int:
    """List and queue the nodes of a symmetric graph, but for the `skipped`. Returns the length of `lists` in use."""
    (indptr, indices), (nodes, degrees), free = graph, state[:2], 0
    for i in range(weights.size):
        if skipped[i]:
            continue
        nodes[i, 0], nodes[i, 3] = free, weights[i]
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] != i and not skipped[indices[k]]:
                lists[free], free = indices[k], free + 1
                degrees[i] += weights[indices[k]]
        nodes[i, 1] = free - nodes[i, 0]
        _enqueue(queue, i, waits[i] or int(degrees[i] / np.sqrt(weights[i])))
    return free


@kernel(reorder=False, allocates=False)
def eliminate(waits: Array, lists: Array, state: State, queue: Queue, at: Array, turns: Array) -> None:
    """Go on filling `turns` with the step at which each node is eliminated, until a pause or the end of `lists`.

    A node with a key in `waits` is eliminated after all with a lower one. `at` starts with the weight that is left, and
    the length of `lists` in use.
    """
    # A row of `nodes` is: where its list starts, the list's length, how many elements it has, and the node's weight.
    # That is negative while the node is in the newest element, and zero once it is eliminated or merged.
    # `outside` has, for an element, `base` plus its weight outside the newest one; zero if it has been absorbed.
    (nodes, degrees, leader, outside, buckets, seen), (heads, after, _, keys) = state, queue
    left, free, base, stamp, least, turn = at[0], at[1], at[2], at[3], at[4], at[5]
    size, steps = turns.size, 0
    while left and steps < _PAUSE_STEPS and free + size <= lists.size:
        while heads[least] < 0:
            least += 1
        pivot = np.int64(heads[least])
        _dequeue(queue, pivot)
        left, turns[pivot], turn, nodes[pivot, 3] = left - nodes[pivot, 3], turn, turn + 1, 0
        end, total = _gather(lists, nodes, outside, queue, pivot, free)
        clique = lists[free:end]
        _measure_outside(lists, nodes, outside, degrees, clique, base)
        for node in clique:
            steps += nodes[node, 1]
            degree, key = _prune(lists, nodes, outside, node, pivot, base)
            if degree:
                degrees[node], keys[node] = min(degrees[node], degree), key % size
                after[node], buckets[keys[node]] = buckets[keys[node]], node
            else:  # It has no neighbour outside the element, and goes with the pivot.
                left, total = left + nodes[node, 3], total + nodes[node, 3]
                nodes[node, 3], leader[node] = 0, pivot
        for twin in clique:
            if nodes[twin, 3] and buckets[keys[twin]] >= 0:
                stamp = _merge_twins(lists, nodes, buckets[keys[twin]], after, seen, leader, stamp)
                buckets[keys[twin]] = -1
        count, lowest = _rank(nodes, degrees, waits, queue, clique, total, left)
        nodes[pivot, 0], nodes[pivot, 1], degrees[pivot] = free, count, total
        free, least, base = free + count, min(least, lowest), base + heads.size
    at[0], at[1], at[2], at[3], at[4], at[5] = left, free, base, stamp, least, turn
    if not left:
        _follow_leaders(leader, turns)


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
