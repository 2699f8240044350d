"""The inner loops, compiled by Numba. Their arrays are those of `floors.mesh.Mesh`."""

import numpy as np

from mfgtf.backend import Array
from mfgtf.floors.native import native

NEVER = 1e30
SETTLED = 1e-4  # of the time to cross a side: a smaller change is not passed on


@native
def times_to_exit(
    vertices: Array,
    cells: Array,
    slopes: Array,
    first: Array,
    corners: Array,
    exits: Array,
    order: Array,
    slowness: Array,
    later: Array,
    rate: float,
) -> Array:
    """Solve |∇Φ| = slowness·(1 + rate·(later − Φ)) with Φ = 0 at the exits, sweeping the vertices in `order`.

    With `rate` one over a time step, that is a step of the equation of someone who foresees the speeds.
    """
    phi, stale = np.full(len(vertices), NEVER), np.ones(len(vertices), np.bool_)
    phi[exits], changed = 0.0, True
    while changed:
        changed = False
        for vertex in order:
            if not stale[vertex] or phi[vertex] == 0:
                continue
            stale[vertex], best, scale = False, phi[vertex], 0.0
            for slot in corners[first[vertex] : first[vertex + 1]]:
                cell, own = slot // 3, slot % 3
                one, two = (own + 1) % 3, (own + 2) % 3
                a, b = phi[cells[cell, one]], phi[cells[cell, two]]
                if min(a, b) >= best:
                    continue
                base = min(a, b)
                pace, fall = slowness[cell] * (1 + rate * (later[vertex] - base)), slowness[cell] * rate
                pace = max(pace, 1e-9 * slowness[cell])
                for other in (cells[cell, one], cells[cell, two]):
                    length = np.hypot(
                        vertices[other, 0] - vertices[vertex, 0], vertices[other, 1] - vertices[vertex, 1]
                    )
                    found = base + (phi[other] - base + length * pace) / (1 + length * fall)
                    if found < best and found >= phi[other]:
                        best, scale = found, found - base
                if max(a, b) < NEVER:
                    hat = slopes[cell]
                    wx = (a - base) * hat[one, 0] + (b - base) * hat[two, 0]
                    wy = (a - base) * hat[one, 1] + (b - base) * hat[two, 1]
                    half, last = hat[own, 0] * wx + hat[own, 1] * wy + pace * fall, wx * wx + wy * wy - pace * pace
                    lead = hat[own, 0] ** 2 + hat[own, 1] ** 2 - fall * fall
                    square = half * half - lead * last
                    if square > 0:
                        rise = (
                            -last / (half + np.sqrt(square))
                            if half > 0
                            else (np.sqrt(square) - half) / max(lead, 1e-300)
                        )
                        gx, gy = rise * hat[own, 0] + wx, rise * hat[own, 1] + wy
                        through = gx * hat[one, 0] + gy * hat[one, 1] <= 0 and gx * hat[two, 0] + gy * hat[two, 1] <= 0
                        if through and rise > 0 and fall * rise <= pace and base + rise < best:
                            best, scale = base + rise, rise
            if best < phi[vertex] - SETTLED * scale:
                changed = True
                for slot in corners[first[vertex] : first[vertex + 1]]:
                    for other in cells[slot // 3]:
                        stale[other] |= phi[other] > best - 3 * scale and other != vertex
            phi[vertex] = best
    return phi


@native
def headings(cells: Array, slopes: Array, normals: Array, neighbours: Array, phi: Array) -> Array:
    """Return for each side the width of it that a cell's people head through: the normal's part along −∇Φ.

    One who would walk into a wall walks along it, to its end that is nearer an exit.
    """
    widths = np.zeros((len(cells), 3))
    for cell in range(len(cells)):
        x = y = 0.0
        for corner in range(3):
            x -= (phi[cells[cell, corner]] - phi[cells[cell, 0]]) * slopes[cell, corner, 0]
            y -= (phi[cells[cell, corner]] - phi[cells[cell, 0]]) * slopes[cell, corner, 1]
        for k in range(3):
            if neighbours[cell, k] == -1 and x * normals[cell, k, 0] + y * normals[cell, k, 1] > 0:
                sign = 1.0 if phi[cells[cell, (k + 1) % 3]] < phi[cells[cell, k]] else -1.0
                x, y = -sign * normals[cell, k, 1], sign * normals[cell, k, 0]
        for k in range(3):
            widths[cell, k] = (x * normals[cell, k, 0] + y * normals[cell, k, 1]) / (np.hypot(x, y) + 1e-300)
    return widths


@native
def walked(
    neighbours: Array,
    rooms: Array,
    widths: Array,
    aside: Array,
    fill: Array,
    stride: float,
    steps: int,
    gone: Array,
    sums: Array,
    flows: Array,
) -> None:
    """Move `fill`, the density over a jam's, by Godunov's scheme. In a step someone who is alone goes `stride`.

    A side passes the least of what its cell can send and the next can take. Those in a crowd also step `aside`
    into an emptier cell. Each exit's outflow is added to `gone`, and
    to `sums [2, C]` each step's density, and the flow that leaves each cell, for each unit of its width. `flows`
    gains what leaves through each side.
    """
    change = np.zeros(len(fill))
    for _ in range(steps):
        for cell in range(len(fill)):
            if fill[cell] > 1e-12:
                left = across = 0.0
                sent = min(fill[cell], 0.5) * (1 - min(fill[cell], 0.5))
                for k in range(3):
                    other = neighbours[cell, k]
                    if other >= 0 and fill[cell] > fill[other]:
                        flow = stride * aside[cell, k] * fill[cell] ** 2 * (fill[cell] - fill[other])
                        change[cell], change[other] = change[cell] - flow, change[other] + flow
                        flows[cell, k] += flow
                    if widths[cell, k] > 0 and other != -1:
                        taken = max(fill[other], 0.5) * (1 - max(fill[other], 0.5)) if other >= 0 else 0.25
                        flow = stride * widths[cell, k] * max(min(sent, taken), 0.0)
                        change[cell] -= flow
                        flows[cell, k] += flow
                        left, across = left + flow, across + widths[cell, k]
                        if other >= 0:
                            change[other] += flow
                        else:
                            gone[-2 - other] += flow
                sums[0, cell] += fill[cell]
                sums[1, cell] += left / (stride * across + 1e-300)
        for cell in range(len(fill)):
            fill[cell] += change[cell] / rooms[cell]
            change[cell] = 0.0


@native
def times_along(neighbours: Array, rates: Array, order: Array, later: Array, step: float) -> Array:
    """Return each cell's mean time to an exit, a `step` before `later`, if people leave by each side at `rates`."""
    phi, change = later.copy(), NEVER
    while change > SETTLED * step:
        change = 0.0
        for cell in order:
            gained, leaving = 1 + later[cell] / step, 1 / step
            for k in range(3):
                if rates[cell, k] > 0:
                    leaving += rates[cell, k]
                    gained += rates[cell, k] * phi[neighbours[cell, k]] if neighbours[cell, k] >= 0 else 0.0
            change, phi[cell] = max(change, abs(gained / leaving - phi[cell])), gained / leaving
    return phi
