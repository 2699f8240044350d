"""Closed forms to test against. Nothing here uses the package."""

import numpy as np
import shapely
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist, pdist
from scipy.stats import multivariate_normal, ortho_group


def random_cov(dim, condition, rng):
    axes = ortho_group.rvs(dim, random_state=rng) if dim > 1 else np.eye(1)
    return axes * np.geomspace(1 / np.sqrt(condition), np.sqrt(condition), dim) @ axes.T


def relative_rms(found, wanted):
    return np.sqrt(np.mean((found - wanted) ** 2) / np.mean(wanted**2))


class GaussianBridge:
    """Gaussian to Gaussian with terminal κ·KL. The best linear map is found by direct minimisation."""

    def __init__(self, m0, c0, m1, c1, weight, kappa, horizon):
        self.m0, self.c0, self.m1, self.c1, self.kappa, self.horizon = m0, c0, m1, c1, kappa, horizon
        self.stiffness, dim, precision = weight / horizon, len(m0), np.linalg.inv(c1)
        eye, rate = np.eye(dim), self.stiffness
        self.mean = np.linalg.solve(rate * eye + kappa * precision, rate * m0 + kappa * precision @ m1)

        def cost(flat):
            factor = flat.reshape(dim, dim)
            s = factor @ factor.T
            moved = precision @ s @ c0 @ s
            value = rate / 2 * np.trace((s - eye) @ c0 @ (s - eye))
            value += kappa / 2 * (np.trace(moved) - dim - np.linalg.slogdet(moved)[1])
            slope = rate * (s - eye) @ c0 + kappa * (precision @ s @ c0 - np.linalg.inv(s))
            return value, ((slope + slope.T) @ factor).ravel()

        root = np.real(sqrtm(c0))
        exact_arrival = np.linalg.solve(root, np.real(sqrtm(root @ c1 @ root))) @ np.linalg.inv(root)
        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
        best = minimize(cost, np.real(sqrtm(exact_arrival)).ravel(), jac=True, method="L-BFGS-B", options=options)
        self.map = best.x.reshape(dim, dim) @ best.x.reshape(dim, dim).T
        miss = self.mean - m1
        self.objective = best.fun + rate / 2 * np.sum((self.mean - m0) ** 2) + kappa / 2 * miss @ precision @ miss

    def along_paths(self, count, rng):
        """Return x, t, the velocity and the cost to go of random agents at random times."""
        start, share = rng.multivariate_normal(self.m0, self.c0, count), rng.uniform(size=count)
        end = self.mean + (start - self.m0) @ self.map
        arrived = multivariate_normal(self.mean, self.map @ self.c0 @ self.map).logpdf(end)
        terminal = self.kappa * (1 + arrived - multivariate_normal(self.m1, self.c1).logpdf(end))
        phi = (1 - share) * self.stiffness / 2 * ((end - start) ** 2).sum(1) + terminal
        return start + share[:, None] * (end - start), share * self.horizon, (end - start) / self.horizon, phi


def riccati(running, terminal, weight, horizon):
    """Return t -> (p, ∫ₜᵀ p) for Φ = ½p|x|² with p′ = p²/λ − q and p(T) = g."""
    return solve_ivp(
        lambda _, y: [y[0] ** 2 / weight - running, -y[0]],
        (horizon, 0),
        [terminal, 0],
        dense_output=True,
        rtol=1e-10,
        atol=1e-12,
    ).sol


def energy_distance(first, second):
    return 2 * cdist(first, second).mean() - pdist(first).mean() - pdist(second).mean()


def matrix_riccati(problem):
    """Return t -> P(t) for linear dynamics with one running and one terminal quadratic cost."""
    state, give = problem.state_matrix, problem.control @ problem.control.T / problem.transport_weight[0, 0]
    running, terminal = (term.weight * term.form for term in (*problem.running, *problem.terminal))

    def rate(_, flat):
        gain = flat.reshape(state.shape)
        return -(state.T @ gain + gain @ state - gain @ give @ gain + running).ravel()

    solved = solve_ivp(rate, (problem.horizon, 0), terminal.ravel(), dense_output=True, rtol=1e-9, atol=1e-11).sol
    return lambda t: solved(t).T.reshape(*np.shape(t), *state.shape)


def directly_optimised(solution, count, legs=48):
    """Return some agents' mean cost under the served control, and after L-BFGS on each one's own open-loop controls.

    The problem has a drift and a control function, one obstacle and a quadratic end. Controls are held over each leg.
    """
    import tensorflow as tf

    problem, step = solution.problem, solution.problem.horizon / legs
    (bump,), (end,) = problem.running, problem.terminal
    starts, times = (
        problem.initial.sample(count, np.random.default_rng(5), "sobol"),
        np.linspace(0, problem.horizon, 2 * legs + 1),
    )
    path = solution.positions(starts, times)
    served = np.array([solution.control(x, time) for x, time in zip(path, times, strict=True)])

    def rate(x, u):
        offset = tf.gather(x, bump.axes, axis=1) - bump.center
        height = tf.exp(-tf.reduce_sum(offset @ np.linalg.inv(bump.cov) * offset, 1) / 2)
        return bump.weight * height / np.sqrt(np.linalg.det(2 * np.pi * bump.cov)) + tf.reduce_sum(u * u, 1) / 2

    def at_the_end(x):
        return end.weight / 2 * tf.reduce_sum((x - end.center) @ end.form * (x - end.center), 1)

    def leg(state, u):
        def slope(y):
            x, t = y[:, :-1], 0 * y[:, 0]
            return tf.concat([problem.drift(x, t) + tf.linalg.matvec(problem.control(x, t), u), rate(x, u)[:, None]], 1)

        a = slope(state)
        b = slope(state + step / 2 * a)
        c = slope(state + step / 2 * b)
        return state + step / 6 * (a + 2 * b + 2 * c + slope(state + step * c))

    @tf.function(jit_compile=True)
    def cost(controls):
        with tf.GradientTape() as tape:
            tape.watch(controls)
            last = tf.scan(leg, controls, tf.constant(np.pad(starts, [(0, 0), (0, 1)])))[-1]
            value = tf.reduce_sum(last[:, -1] + at_the_end(last[:, :-1]))
        return value, tape.gradient(value, controls)

    def flat_cost(flat):
        value, slope = cost(flat.reshape(served[1::2].shape))
        return value.numpy(), slope.numpy().ravel()

    ours = np.trapezoid([rate(x, u) for x, u in zip(path, served, strict=True)], times, axis=0) + at_the_end(path[-1])
    best = minimize(flat_cost, served[1::2].ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 400})
    return np.mean(ours), best.fun / count


def shortest_ways(floor, goals, points):
    """Return each point's shortest way to any of `goals`, by a graph of all the corners that see each other."""
    nodes, clear = np.concatenate([goals, np.unique(shapely.get_coordinates(floor), axis=0)]), floor.buffer(1e-8)
    shapely.prepare(clear)

    def legs(starts):
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(starts[:, None], nodes), 2))
        return np.where(shapely.covers(clear, lines), shapely.length(lines), np.inf)

    return (legs(points) + dijkstra(legs(nodes), indices=range(len(goals)), min_only=True)).min(1)
