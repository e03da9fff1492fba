"""Flows on seeded planar networks."""

import casadi
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
from casadi import cos, dot, sin

from .model import INF, Builder, Programme


def _graph(nodes: int, rng: np.random.Generator) -> tuple[list[int], list[int], np.ndarray]:
    """The tails, heads and lengths of a shortest spanning tree, and of a fifth of the other Delaunay edges."""
    points = rng.random((nodes, 2)) * np.sqrt(nodes)
    triangles = scipy.spatial.Delaunay(points).simplices
    edges = np.unique(np.sort(np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()]), axis=0)
    lengths = 0.3 + np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    weights = scipy.sparse.csr_matrix((lengths, tuple(edges.T)), shape=(nodes, nodes))
    in_tree = scipy.sparse.csgraph.minimum_spanning_tree(weights).toarray()[tuple(edges.T)] > 0
    kept = in_tree | (rng.random(len(edges)) < 0.2)
    return edges[kept, 0].tolist(), edges[kept, 1].tolist(), lengths[kept]


def _sum_at(places: list[int], nodes: int, values: casadi.SX) -> casadi.SX:
    return casadi.DM(casadi.Sparsity.triplet(nodes, len(places), places, list(range(len(places)))), 1.0) @ values


def power_flow(buses: int) -> Programme:
    """AC optimal power flow in polar form, with limits on voltages, generators and the lines' apparent power."""
    b, rng = Builder(), np.random.default_rng(0)
    tails, heads, lengths = _graph(buses, rng)
    plants, load = list(range(0, buses, 4)), rng.uniform(0.1, 0.6, buses)
    admittance = 1 / (lengths * (0.004 + 0.02j))
    voltage, angle = b.variables(buses, 1, 0.94, 1.06), b.variables(buses, first=[0])
    active, reactive = b.variables(len(plants), 0, 0, 3), b.variables(len(plants), 0, -1.5, 1.5)
    balances = [_sum_at(plants, buses, active) - load, _sum_at(plants, buses, reactive) - 0.3 * load]
    for here, there in ((tails, heads), (heads, tails)):
        product, difference = voltage[here] * voltage[there], angle[here] - angle[there]
        along, across = voltage[here] ** 2 - product * cos(difference), product * sin(difference)
        flows = admittance.real * along - admittance.imag * across, -admittance.imag * along - admittance.real * across
        balances = [balance - _sum_at(here, buses, flow) for balance, flow in zip(balances, flows, strict=True)]
        b.require(flows[0] ** 2 + flows[1] ** 2, -INF, 9)
    b.require(casadi.vertcat(*balances))
    return b.minimise(dot(rng.uniform(1000, 4000, len(plants)) + rng.uniform(50, 400, len(plants)) * active, active))


def water(nodes: int) -> Programme:
    """The cheapest diameters of pipes that leave each node its pressure."""
    b, rng = Builder(), np.random.default_rng(1)
    tails, heads, lengths = _graph(nodes, rng)
    sources, is_source = list(range(0, nodes, 40)), np.arange(nodes) % 40 == 0
    flow, diameter = b.variables(len(tails), 0.01), b.variables(len(tails), 0.4, 0.05, 1)
    head = b.variables(nodes, 50, np.where(is_source, 60, rng.uniform(20, 35, nodes)), 60)
    supply = _sum_at(sources, nodes, b.variables(len(sources), 0.1, 0))
    b.require(_sum_at(heads, nodes, flow) - _sum_at(tails, nodes, flow) + supply - rng.uniform(2e-3, 1e-2, nodes))
    b.require(head[tails] - head[heads] - 0.6 * lengths * flow * (flow**2 + 1e-6) ** 0.426 / diameter**4.87)
    return b.minimise(100 * dot(lengths, diameter**1.5))


def pooling(pools: int) -> Programme:
    """Haverly's bilinear blending on a ring: each pool mixes three sources, and feeds three products."""
    b, rng = Builder(), np.random.default_rng(2)
    quality = rng.uniform(1, 3, pools)
    inflow, outflow, mixed = b.variables((pools, 3), 1, 0), b.variables((pools, 3), 1, 0), b.variables(pools, 2, 1, 3)

    def shifted(values: casadi.SX, by: int) -> casadi.SX:
        return values[np.roll(np.arange(pools), by).tolist()]

    used = sum(shifted(inflow[:, k], k) for k in range(3))
    sold = sum(shifted(outflow[:, k], k) for k in range(3))
    impurity = sum(shifted(mixed * outflow[:, k], k) for k in range(3))
    b.require(casadi.sum2(inflow - outflow))
    b.require(sum(np.roll(quality, -k) * inflow[:, k] for k in range(3)) - mixed * casadi.sum2(outflow))
    allowed = rng.uniform(1.5, 2.5, pools)
    b.require(impurity - allowed * sold, -INF, 0)
    b.require(casadi.vertcat(used, sold), -INF, 10)
    return b.minimise(dot(20 - 5 * quality + 0.05 * used, used) - dot(24 - 5 * allowed, sold))
