"""Optimal control of ordinary differential equations. States have a row each, and a column for each time."""

from typing import Any

import casadi
import numpy as np
from casadi import cos, exp, sin, sqrt, sumsqr, vertcat, vertsplit

from .model import INF, Builder, Programme, line, runge_kutta


def chain(steps: int) -> Programme:
    """COPS's hanging chain. Its objective is linear, so zero multipliers give a zero Hessian."""
    b, t = Builder(), np.linspace(0, 1, steps + 1)
    height, slope = 8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)
    y = b.variables((3, steps + 1), np.array([height, height * slope, slope]))
    u = b.variables((1, steps + 1), slope[None])
    arc = sqrt(1 + u**2)
    b.trapezoid(y, vertcat(u, y[0, :] * arc, arc), 1 / steps)
    b.require(vertcat(y[0, 0] - 1, y[0, steps] - 3, y[1, 0], y[2, 0], y[2, steps] - 4))
    return b.minimise(y[1, steps])


def car(nodes: int) -> Programme:
    """Least time to a parking place, from all zeros. Every limit is a row, as CasADi's `Opti` writes them."""
    b = Builder()
    time = b.variables(1)
    x, y, speed, heading, turn = (b.variables(nodes) for _ in range(5))
    for state, rate in ((x, speed * cos(heading)), (y, speed * sin(heading)), (heading, turn)):
        b.require(state[1:] - state[:-1] - time / nodes * rate[:-1])
    for state, goal in ((x, 10), (y, 10), (heading, 0), (speed, 0), (turn, 0)):
        b.require(state[[0, nodes - 1]], [0, goal], [0, goal])
    b.require(time, 0.1, 50)
    for state, limit in ((x, 20), (y, 20), (speed, 2.5), (turn, 0.5)):
        b.require(state, -limit, limit)
    return b.minimise(time + 0.1 * sumsqr(turn))


def shuttle(nodes: int) -> Programme:
    """Betts's re-entry with the largest cross-range, with the constants of JuMP's tutorial. The rows are in feet."""
    b, degree, units, step = Builder(), np.pi / 180, np.array([1e5, 1, 1, 1e4, 1, 1]), 2008 / (nodes - 1)
    first = np.array([260000, 0, 0, 25600, -degree, 90 * degree]) / units
    last = np.array([80000, 0, 0, 2500, -5 * degree, 90 * degree]) / units
    lower = np.array([0, -INF, -89 * degree, 1, -89 * degree, -INF]) / units
    upper, fixed = [INF, INF, 89 * degree, INF, 89 * degree, INF], [last[0], None, None, last[3], last[4]]
    y = casadi.diag(units) @ b.variables((6, nodes), line(first, last, nodes), lower, upper, list(first), fixed)
    attack, bank = vertsplit(b.variables((2, nodes), 0, [-90 * degree, -89 * degree], [90 * degree, degree]))
    steps = b.variables((1, nodes), 1, step, step)
    height, _, latitude, v, path, azimuth = vertsplit(y)
    radius, angle = 20902900 + height, attack / degree
    pressure = 0.5 * 2690 * 0.002378 * exp(-height / 23800) * v**2 / (203000 / 32.174)
    gravity = 0.14076539e17 / radius**2
    lift = pressure * (0.029244 * angle - 0.20704)
    drag = pressure * (0.07854 - 0.61592e-2 * angle + 0.621408e-3 * angle**2)
    east = v / radius * cos(path) * sin(azimuth) / cos(latitude)
    rates = vertcat(
        v * sin(path),
        east,
        v / radius * cos(path) * cos(azimuth),
        -drag - gravity * sin(path),
        lift / v * cos(bank) + cos(path) * (v / radius - gravity / v),
        lift * sin(bank) / (v * cos(path)) + east * sin(latitude),
    )
    b.require(y[:, 1:] - y[:, :-1] - (casadi.repmat(steps, 6, 1) * rates)[:, :-1])
    return b.minimise(-latitude[-1])


def gravity_turn(steps: int) -> Programme:
    """Least fuel to orbit, in tonnes and kilometres."""
    b, first, last = Builder(), [11.3, 0.01, 0.05 * np.pi, 0, 0], [1.3, 2.287, np.pi / 2, 75, 0]
    time = b.variables(1, 120, 120, 600)
    limits = [1.3, 0.01, 0, 0, 0], [11.3, INF, np.pi, INF, INF]
    y = b.variables((5, steps + 1), line(first, last, steps + 1), *limits, [11.3, 0.01, None, 0, 0], [None, *last[1:4]])
    thrust = 0.6 * b.variables((1, steps), 0.5, 0, 1)

    def rate(y: casadi.SX) -> casadi.SX:
        mass, v, tilt, height, _ = vertsplit(y)
        gravity, turning = 9.81e-3 * (600 / (600 + height)) ** 2, v * sin(tilt) / (600 + height)
        drag = 500 * 0.021 * 1.223 * exp(-height / 5.6) * v**2
        gain = (thrust - drag) / mass - gravity * cos(tilt)
        return vertcat(-thrust / (300 * 9.81e-3), gain, gravity * sin(tilt) / v - turning, v * cos(tilt), turning)

    b.require(runge_kutta(rate, y[:, :-1], time / steps) - y[:, 1:])
    return b.minimise(11.3 - y[0, -1])


def mountain_car(steps: int) -> Programme:
    """Least time out of a valley, with a motor too weak to climb it. The constants are those of Dymos's example."""
    b, lower = Builder(), np.tile([[-1.2], [-0.07]], steps + 1)
    lower[1, -1] = 0
    time = b.variables(1, 500, 0.05, 10000)
    y = b.variables((2, steps + 1), line([-0.5, 0], [0.5, 0.07], steps + 1), lower, [0.5, 0.07], [-0.5, 0], [0.5])
    push = b.variables((1, steps + 1), np.sin(np.linspace(0, 1, steps + 1))[None], -1, 1)
    b.trapezoid(y, vertcat(y[1, :], 0.001 * push - 0.0025 * cos(3 * y[0, :])), time / steps)
    return b.minimise(time)


def robot_arm(steps: int) -> Programme:
    """COPS. Least time between two positions."""
    b, t, one = Builder(), np.linspace(0, 1, steps + 1), np.ones(steps + 1)
    start = np.array([4.5 * one, 2 * np.pi / 3 * t**2, np.pi / 4 * one])
    ends = [4.5, 0, np.pi / 4], [4.5, 2 * np.pi / 3, np.pi / 4]
    position = b.variables((3, steps + 1), start, [0, -np.pi, 0], [5, np.pi, np.pi], *ends)
    speed = b.variables((3, steps + 1), np.outer([0, 4 * np.pi / 3, 0], t), first=[0] * 3, last=[0] * 3)
    force, time = b.variables((3, steps + 1), 0, -1, 1), b.variables(1, 1, 0)
    inertia = ((5 - position[0, :]) ** 3 + position[0, :] ** 3) / 3
    b.trapezoid(position, speed, time / steps)
    b.trapezoid(speed, force / vertcat(5 * one[None], inertia * sin(position[2, :]) ** 2, inertia), time / steps)
    return b.minimise(time)


def steering(steps: int) -> Programme:
    """COPS. A particle of constant acceleration reaches a height and a speed in the least time."""
    b = Builder()
    y = b.variables((4, steps + 1), line([0] * 4, [0, 5, 45, 0], steps + 1), first=[0] * 4, last=[None, 5, 45, 0])
    angle, time = b.variables((1, steps + 1), 0, -np.pi / 2, np.pi / 2), b.variables(1, 1, 0)
    b.trapezoid(y, vertcat(y[2:, :], 100 * cos(angle), 100 * sin(angle)), time / steps)
    return b.minimise(time)


def goddard(steps: int) -> Programme:
    """COPS. A rocket's greatest height, with a singular arc."""
    b, t = Builder(), np.linspace(0, 1, steps + 1)
    start = np.array([1 + 0 * t, t * (1 - t), 1 - 0.4 * t])
    y = b.variables((3, steps + 1), start, [1, 0, 0.6], [INF, INF, 1], [1, 0, 1], [None, None, 0.6])
    thrust, step = b.variables((1, steps + 1), 1.75, 0, 3.5), b.variables(1, 1 / steps, 0)
    height, v, mass = vertsplit(y)
    drag = 310 * v**2 * exp(-500 * (height - 1))
    b.trapezoid(y, vertcat(v, (thrust - drag) / mass - 1 / height**2, -2 * thrust), step)
    return b.minimise(-height[-1])


def glider(steps: int) -> Programme:
    """COPS. A hang glider's greatest range through a thermal."""
    b, speeds = Builder(), [13.23, -1.288]
    start = line([0, 1000, *speeds], [13.23, 900, *speeds], steps + 1)
    y = b.variables((4, steps + 1), start, [0, -INF, 0, -INF], INF, [0, 1000, *speeds], [None, 900, *speeds])
    lift, time = b.variables((1, steps + 1), 0.7, 0, 1.4), b.variables(1, 1, 0)
    x, _, forward, up = vertsplit(y)
    offset = (x / 100 - 2.5) ** 2
    rise = up - 2.5 * (1 - offset) * exp(-offset)
    drag, factor = 0.034 + 0.069662 * lift**2, 0.5 * 1.13 * 14 / 100 * sqrt(forward**2 + rise**2)
    forces = -factor * (lift * rise + drag * forward), factor * (lift * forward - drag * rise) - 9.81
    b.trapezoid(y, vertcat(forward, up, *forces), time / steps)
    return b.minimise(-x[-1])


def catalyst(steps: int) -> Programme:
    """COPS. The mixture of two catalysts along a tubular reactor."""
    b = Builder()
    y, u = b.variables((2, steps + 1), [1, 0], first=[1, 0]), b.variables((1, steps + 1), 0, 0, 1)
    exchange = u * (10 * y[1, :] - y[0, :])
    b.trapezoid(y, vertcat(exchange, -exchange - (1 - u) * y[1, :]), 1 / steps)
    return b.minimise(y[0, -1] + y[1, -1] - 1)


def cart_pole(steps: int) -> Programme:
    """A pendulum is swung up with the least effort (Kelly, 2017)."""
    b, goal, room = Builder(), [1, np.pi, 0, 0], np.array([2, INF, INF, INF])
    y = b.variables((4, steps + 1), line([0] * 4, goal, steps + 1), -room, room, [0] * 4, goal)
    force = b.variables((1, steps + 1), 0, -20, 20)
    _, angle, speed, spin = vertsplit(y)
    cart = (0.15 * sin(angle) * spin**2 + force + 0.3 * 9.81 * cos(angle) * sin(angle)) / (1 + 0.3 * sin(angle) ** 2)
    b.trapezoid(y, vertcat(speed, spin, cart, -2 * (cart * cos(angle) + 9.81 * sin(angle))), 2 / steps)
    return b.minimise(2 / steps * sumsqr(force))


def drone(steps: int) -> Programme:
    """A planar quadrotor passes three discs, from a straight line through them."""
    b, goal = Builder(), [10, 1, 0, 0, 0, 0]
    y = b.variables((6, steps + 1), line([0] * 6, goal, steps + 1), first=[0] * 6, last=goal)
    rotors, time = b.variables((2, steps), 4.9, 0, 9), b.variables(1, 5, 1, 20)
    thrust, torque = rotors[0, :] + rotors[1, :], 8 * (rotors[0, :] - rotors[1, :])

    def rate(y: casadi.SX) -> casadi.SX:
        return vertcat(y[3:, :], -thrust * sin(y[2, :]), thrust * cos(y[2, :]) - 9.81, torque)

    b.require(runge_kutta(rate, y[:, :-1], time / steps) - y[:, 1:])
    for x, z, radius in ((2.5, 0.5, 0.8), (5, 0, 1), (7.5, 1.2, 0.9)):
        b.require((y[0, :] - x) ** 2 + (y[1, :] - z) ** 2, radius**2, INF)
    return b.minimise(time + 0.05 * time / steps * sumsqr(rotors - 4.9))


def orbit_raising(steps: int) -> Programme:
    """The largest circular orbit in a given time (Bryson and Ho, 1975). The thrust's direction is a unit vector."""
    b, t = Builder(), np.linspace(0, 3.32, steps + 1)
    y = b.variables((3, steps + 1), [1, 0, 1], [0.5, -INF, -INF], first=[1, 0, 1], last=[None, 0])
    direction, push = b.variables((2, steps + 1), [0, 1]), 0.1405 / (1 - 0.0749 * t[None])
    r, u, v = vertsplit(y)
    rates = u, v**2 / r - 1 / r**2 + push * direction[0, :], -u * v / r + push * direction[1, :]
    b.trapezoid(y, vertcat(*rates), 3.32 / steps)
    b.require(casadi.sum1(direction**2) - 1)
    b.require(v[-1] - r[-1] ** -0.5)
    return b.minimise(-r[-1])


def van_der_pol(nodes: int) -> Programme:
    """Van der Pol's oscillator is brought to rest, with a floor under its speed, by multiple shooting."""
    b, step = Builder(), 10 / (nodes - 1)
    y = b.variables((3, nodes), 0, [-0.25, -INF, -INF], INF, first=[0, 1, 0], last=[0, 0, None])
    u = b.variables((1, nodes - 1), 0, -1, 1)

    def rate(y: Any) -> Any:
        speed, place = y[0, :], y[1, :]
        return vertcat((1 - place**2) * speed - place + u, speed, speed**2 + place**2 + u**2)

    b.require(y[:, 1:] - runge_kutta(rate, y[:, :-1], step))
    return b.minimise(y[2, -1])


def reactor(nodes: int) -> Programme:
    """Hicks and Ray's stirred tank is cooled into its unstable steady state. It starts cold and full."""
    b, goal = Builder(), np.array([0.0944, 0.7766])
    y = b.variables((2, nodes), [0.1367, 0.7293], 0, [1, 1.2], first=[0.1367, 0.7293])
    flow = b.variables((1, nodes), 340, 0, 500)
    reaction = 300 * casadi.exp(-5 / y[1, :]) * y[0, :]
    cooling = 1.95e-4 * flow * (y[1, :] - 0.3816)
    b.trapezoid(y, vertcat((1 - y[0, :]) / 20 - reaction, (0.3947 - y[1, :]) / 20 + reaction - cooling), 10 / nodes)
    errors = 1e6 * sumsqr(y[0, :] - goal[0]) + 2e3 * sumsqr(y[1, :] - goal[1]) + 1e-3 * sumsqr(flow - 340)
    return b.minimise(errors * 10 / nodes)
