"""The exported signatures, and the inputs of each."""

SIGNATURES = {
    "serving_default": ("x", "t"),
    "phi": ("x", "t"),
    "velocity": ("x", "t"),
    "density": ("x", "t"),
    "transport": ("x", "t0", "t1"),
    "trajectory": ("x",),
}
