"""The numba kernel of a fill-reducing order. SciPy gives SuperLU's only with factors, and takes far longer.

It is the approximate minimum degree method (Amestoy, Davis and Duff, 1996), with nodes ranked by the fill that each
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
