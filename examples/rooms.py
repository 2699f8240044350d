"""Each of many buildings heats a ring of twenty rooms. Heat leaks next door, and power is dear when all draw it."""

import math

import mfgtf

rooms = range(20)
cost = " + ".join(f"u{i}**2/2 + load*u{i} + sqrt(1 + 9*(x{i} - {1 + i % 3 / 2})**2)" for i in rooms)
problem = mfgtf.Problem(
    mfgtf.Gaussian([0] * 20, 0.1),
    running=[mfgtf.Formula(cost)],
    horizon=2,
    columns=[f"x{i}" for i in rooms],
    controls={f"u{i}": (-math.inf, math.inf) for i in rooms},
    drift={f"x{i}": f"u{i} + 0.3*(x{(i - 1) % 20} + x{(i + 1) % 20}) - 0.8*x{i}" for i in rooms},
    noise={f"x{i}": 0.4 for i in rooms},
    aggregates={"load": "(" + " + ".join(f"u{i}" for i in rooms) + ")/20"},
)
