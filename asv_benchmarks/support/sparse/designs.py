"""Shapes, meshes and distributions of material."""

import itertools
import math
from typing import Any

import casadi
import numpy as np
from casadi import cos, diff, dot, horzcat, sin, sqrt, sumsqr, vec, vertcat

from .model import INF, Builder, Programme


def _total(values: Any) -> Any:
    return casadi.sum1(vec(values))


def _framed(inner: Any) -> Any:
    """With a border of zeros."""
    whole = casadi.SX(inner.shape[0] + 2, inner.shape[1] + 2)
    whole[1:-1, 1:-1] = inner
    return whole


def _dirichlet_energy(u: Any) -> Any:
    return (sumsqr(diff(u, 1, 0)) + sumsqr(diff(u, 1, 1))) / 2


def double_pipe(ny: int) -> Programme:
    """Borrvall and Petersson's (2003) least dissipation of Stokes flow through a porous design, on a staggered grid."""
    b, nx, h, q = Builder(), ny * 3 // 2, 1 / ny, 0.1
    jets = sum(np.maximum(0, 1 - (12 * ((np.arange(ny) + 0.5) * h - centre)) ** 2) for centre in (0.25, 0.75))
    along, across, pressure = b.variables((ny, nx - 1)), b.variables((ny - 1, nx)), b.variables((ny, nx))
    fluid = b.variables((ny, nx), 1 / 3, 0, 1)
    u, v = horzcat(jets, along, jets), vertcat(casadi.DM(1, nx), across, casadi.DM(1, nx))
    drag = 25000 + (2.5e-4 - 25000) * fluid * (1 + q) / (fluid + q)
    walls = sumsqr(u[[0, ny - 1], :]) + sumsqr(v[:, [0, nx - 1]])
    squares = u[:, 1:] ** 2 + u[:, :-1] ** 2 + v[1:, :] ** 2 + v[:-1, :] ** 2
    power = _dirichlet_energy(u) + _dirichlet_energy(v) + walls + h * h * dot(drag, squares) / 4
    divergence = h * (diff(u, 1, 1) + diff(v, 1, 0))
    b.require(casadi.gradient(power - dot(pressure, divergence), casadi.veccat(along, across)))
    b.require(vertcat(vec(divergence)[1:], pressure[0, 0]))
    b.require(h * h * _total(fluid), -INF, 0.5)
    return b.minimise(power)


def _filtered(density: Any) -> Any:
    """Each cell's mean with its four neighbours."""
    rows, columns = (np.clip(np.arange(-1, size + 1), 0, size - 1).tolist() for size in density.shape)
    tall, wide = density[rows, :], density[:, columns]
    return (4 * density + tall[2:, :] + tall[:-2, :] + wide[:, 2:] + wide[:, :-2]) / 8


def _corners(u: Any) -> list[Any]:
    return [u[:-1, :-1], u[1:, :-1], u[:-1, 1:], u[1:, 1:]]


def cantilever(ny: int) -> Programme:
    """The stiffest beam of half the material, by SIMP, with the displacements as variables."""
    b, nx = Builder(), 2 * ny
    free, density = [b.variables((ny + 1, nx)) for _ in range(2)], b.variables((ny, nx), 0.5, 0, 1)
    u, v = (_corners(horzcat(casadi.DM(ny + 1, 1), each)) for each in free)
    energy = 0
    for s, t in itertools.product(0.5 + np.array([-1, 1]) / np.sqrt(12), repeat=2):
        ux, vx = ((1 - t) * (w[2] - w[0]) + t * (w[3] - w[1]) for w in (u, v))
        uy, vy = ((1 - s) * (w[1] - w[0]) + s * (w[3] - w[2]) for w in (u, v))
        energy += (ux**2 + vy**2 + 0.6 * ux * vy + 0.35 * (uy + vx) ** 2) / (8 * 0.91)
    work = free[1][ny // 2, -1]
    b.require(casadi.gradient(dot(1e-3 + _filtered(density) ** 3, energy) - work, casadi.veccat(*free)))
    b.require(_total(density) / (nx * ny), -INF, 0.5)
    return b.minimise(work)


def heat_sink(size: int) -> Programme:
    """The coolest heated plate with 40% of conductor, by SIMP. The middle of one edge is held cold."""
    b, room = Builder(), np.full((size + 1, size + 1), INF)
    room[size // 3 : size - size // 3 + 1, 0] = 0
    temperature, density = b.variables(room.shape, 0, -room, room), b.variables((size, size), 0.4, 0, 1)
    t = _corners(temperature)
    energy = sum((t[i] - t[j]) ** 2 for i, j in ((0, 1), (2, 3), (0, 2), (1, 3))) / 4
    mean = _total(temperature) / room.size
    balance = casadi.gradient(dot(1e-2 + _filtered(density) ** 3, energy) - mean, vec(temperature))
    b.require(balance[np.flatnonzero(room.ravel("F")).tolist()])
    b.require(_total(density) / size**2, -INF, 0.4)
    return b.minimise(mean)


def cam(size: int) -> Programme:
    """COPS. The largest opening of a valve by a convex cam of limited curvature."""
    b, angle = Builder(), 2 * np.pi / (5 * (size + 1))
    radii = b.variables(size, 1.5, 1, 2)
    r = vertcat(1, 1, radii, 2, radii[-1])
    b.require(2 * np.cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:]), -INF, 0)
    b.require(diff(r[1:-1]), -1.5 * angle, 1.5 * angle)
    return b.minimise(-np.pi * _total(radii) / size)


def polygon(sides: int) -> Programme:
    """COPS. The largest polygon of unit diameter. Each pair of vertices has a row."""
    b, k = Builder(), np.arange(1, sides + 1)
    start = np.array([4 * k * (sides + 1 - k) / (sides + 1) ** 2, np.pi * k / sides])
    r, angle = (each.T for each in casadi.vertsplit(b.variables((2, sides), start, 0, [1, np.pi], last=[0, np.pi])))
    i, j = (each.tolist() for each in np.triu_indices(sides, 1))
    b.require(r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * cos(angle[i] - angle[j]), -INF, 1)
    b.require(diff(angle), 0, INF)
    return b.minimise(-dot(r[1:] * r[:-1], sin(diff(angle))) / 2)


def electrons(count: int) -> Programme:
    """COPS. Charges on a sphere. The Hessian is full."""
    b, start = Builder(), np.random.default_rng(0).standard_normal((3, count))
    points = b.variables(start.shape, start / np.linalg.norm(start, axis=0))
    i, j = (each.tolist() for each in np.triu_indices(count, 1))
    b.require(casadi.sum1(points**2) - 1)
    return b.minimise(_total(1 / sqrt(casadi.sum1((points[:, i] - points[:, j]) ** 2))))


def minimal_surface(size: int) -> Programme:
    """COPS. A soap film over an obstacle."""
    b, t = Builder(), np.linspace(0, 1, size + 2)
    arch, is_inside = np.outer(1 - (2 * t - 1) ** 2, np.ones(t.size)), np.outer(*[(t > 0) & (t < 1)] * 2)
    obstacle = np.outer(*[abs(t - 0.5) <= 0.25] * 2)
    v = _corners(b.variables(arch.shape, arch, np.where(is_inside, obstacle, arch), np.where(is_inside, INF, arch)))
    areas = (sqrt(t[1] ** 2 + (v[k] - v[1]) ** 2 + (v[k] - v[2]) ** 2) for k in (0, 3))
    return b.minimise(t[1] / 2 * _total(sum(areas)))


def bearing(size: int) -> Programme:
    """COPS. The pressure in a journal bearing."""
    b, angle = Builder(), np.linspace(0, 2 * np.pi, size + 2)[:, None] * np.ones(size + 2)
    p, hx, hy = _framed(b.variables((size, size), np.sin(angle[1:-1, 1]).clip(0), 0)), angle[1, 0], 20 / (size + 1)
    gap = (1 + 0.1 * np.cos(angle)) ** 3
    energy = dot((gap[1:] + gap[:-1]) / 2, diff(p, 1, 0) ** 2) / hx**2 + dot(gap[:, 1:], diff(p, 1, 1) ** 2) / hy**2
    return b.minimise(hx * hy * (energy / 2 - 0.1 * dot(np.sin(angle), p)))


def torsion(size: int) -> Programme:
    """COPS. Elastic-plastic torsion of a square bar."""
    b, t = Builder(), np.linspace(0, 1, size + 2)[1:-1]
    distance = np.minimum.outer(*[np.minimum(t, 1 - t)] * 2)
    v = b.variables(distance.shape, distance, -distance, distance)
    return b.minimise(_dirichlet_energy(_framed(v)) - 5 * t[0] ** 2 * _total(v))


def _smoothing(size: int, dimension: int) -> Programme:
    """The mean inverse ratio of a shaken simplicial mesh of the cube. No simplex may be inverted."""
    b, grid = Builder(), np.indices((size + 1,) * dimension).reshape(dimension, -1)
    is_inside = ((grid > 0) & (grid < size)).all(axis=0)
    start = grid + is_inside * np.random.default_rng(0).uniform(-1, 1, grid.shape) * 0.42 / dimension
    x = b.variables(grid.shape, start, np.where(is_inside, -INF, grid), np.where(is_inside, INF, grid))
    origins, strides = np.flatnonzero((grid < size).all(axis=0)), (size + 1) ** np.arange(dimension)[::-1]
    edges = casadi.SX.sym("edges", dimension, dimension)
    shape = edges @ np.linalg.inv(np.linalg.cholesky((1 + np.eye(dimension)) / 2).T)
    measures = casadi.Function("measures", [vec(edges)], [sumsqr(shape), casadi.det(shape)]).map(origins.size)
    total = 0
    for order in map(list, itertools.permutations(range(dimension))):
        sides = [x[:, (origins + offset).tolist()] - x[:, origins.tolist()] for offset in np.cumsum(strides[order])]
        squares, volumes = measures(vertcat(*sides))
        volumes *= np.linalg.det(np.eye(dimension)[order])
        b.require(volumes, 1e-3, INF)
        total += _total(squares / volumes ** (2 / dimension))
    return b.minimise(total / (dimension * math.factorial(dimension)))


def triangles(size: int) -> Programme:
    """COPS. Smoothing of a mesh of triangles."""
    return _smoothing(size, 2)


def tetrahedra(size: int) -> Programme:
    """COPS. Smoothing of a mesh of tetrahedra."""
    return _smoothing(size, 3)


def _mountain_pass(size: int, diffusion: float, reaction: float, power: float) -> Programme:
    """The lowest string of ten states over the ridge of ∫ diffusion/2 |∇u|² + reaction/2 u² − |x|^power u⁴/4."""
    b, t = Builder(), np.linspace(-1, 1, size + 2)[1:-1]
    cell, weight = (t[1] - t[0]) ** 2, np.hypot.outer(t, t) ** power

    def energy(u: Any) -> Any:
        return diffusion * _dirichlet_energy(_framed(u)) + cell * (reaction * sumsqr(u) / 2 - dot(weight, u**4) / 4)

    end = np.outer((1 - t * t) * (1 + t / 2), 1 - t * t)
    while float(casadi.evalf(energy(casadi.SX(end)))) > 0:
        end = 1.2 * end
    string = [b.variables(end.shape, k / 11 * end) for k in range(1, 11)]
    height = b.variables(1, max(float(casadi.evalf(energy(casadi.SX(k / 11 * end)))) for k in range(11)))
    b.require(vertcat(*(energy(u) - height for u in string)), -INF, 0)
    links = (cell * sumsqr(u - v) for u, v in itertools.pairwise([0, *string, end]))
    b.require(vertcat(*links), -INF, cell * np.sum(end**2) * (1.5 / 11) ** 2)
    return b.minimise(height)


def dirichlet(size: int) -> Programme:
    """COPS. A transition state of a singularly perturbed Dirichlet problem, here on a square."""
    return _mountain_pass(size, 0.1, 1, 0)


def henon(size: int) -> Programme:
    """COPS. Likewise for Hénon's equation."""
    return _mountain_pass(size, 1, 0, 1)


def lane_emden(size: int) -> Programme:
    """COPS. Likewise for the Lane-Emden equation."""
    return _mountain_pass(size, 1, 0, 0)


def elastica(size: int) -> Programme:
    """A clamped rod of unit length is pushed to 60% of it, and buckles under a ceiling."""
    b, h, s = Builder(), 1 / size, np.linspace(0, 1, size + 1)
    angle = b.variables((1, size + 1), 0.3 * np.sin(2 * np.pi * s)[None], first=[0], last=[0])
    place = b.variables((2, size + 1), np.array([0.6 * s, 0 * s]), -INF, [INF, 0.2], first=[0, 0], last=[0.6, 0])
    b.trapezoid(place, vertcat(casadi.cos(angle), casadi.sin(angle)), h)
    return b.minimise(casadi.sumsqr(diff(angle, 1, 1)) / (2 * h) - 20 * h * _total(place[1, :]))
