"""The page's moving picture: a crowd over its walls and its target, with a slider for the time."""

import base64
import hashlib
import io
import json
from html import escape
from importlib import resources
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image

from mfgtf.backend import Array
from mfgtf.problem.geometry import features
from mfgtf.serve.figures import smoothing
from mfgtf.serve.figures.scene import COLOURS, ON_A_LINE, Scene

AGENTS, WALL_PIXELS = 400, 600
OUTLINE = 200  # points of a density, past which only some are drawn
SCRIPT = resources.files("mfgtf.serve.figures").joinpath("player.js").read_text(encoding="utf-8")
SCRIPT_HASH = f"sha256-{base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()}"


def html(scene: Scene) -> str:
    """Return the picture, its controls and its script. The script reads numbers alone, and none of the user's text."""
    problem, on_line = scene.problem, len(scene.shape) == 1
    times, span = scene.times, np.r_[scene.low[0], scene.high[0]]
    curves = scene.curves(span) if on_line else []
    top = 1.15 * max((np.quantile(heights.max(1), 0.9) for _, heights in curves), default=1.0) + 1e-300

    def pixels(points: Array) -> list[object]:
        flat = (scene.plane.project(points) - scene.low) / (scene.high - scene.low)
        return _thousandths(flat)

    def drawn(paths: Array) -> list[object]:
        if not on_line:
            return pixels(paths)
        each = [smoothing.density(own[:, 0], span=span) for own in scene.plane.project(paths)]
        return outlined(each[0][0], np.array([heights for _, heights in each]))

    def outlined(places: Array, heights: Array) -> list[object]:
        across = (places - scene.low[0]) / (scene.high[0] - scene.low[0])
        return _thousandths(np.stack(np.broadcast_arrays(across, heights / top), -1)[:, :: 1 + len(places) // OUTLINE])

    def variant(value: float, values: dict[str, float]) -> dict[str, object]:
        crowds = []
        for (name, own), colour in zip(scene.members.items(), COLOURS, strict=False):
            starts, whole = scene.sample(own.problem.initial, AGENTS // 4), scene.family[name] if name else scene.family
            crowds.append(
                {"frames": drawn(whole.trajectory(starts, **values).positions.swapaxes(0, 1)), "colour": colour}
            )
        return {"value": value, "crowds": crowds, "backdrop": _backdrop(scene, scene.family.problem.at(values))}

    sliders = "".join(
        f'<label class="controls">{escape(name)} <input class="parameter" type="range" max="{len(own) - 1}" '
        f'value="{len(own) // 2}"><output>{own[len(own) // 2][0]:.4g}</output></label>'
        for name, own in scene.variants.items()
    )
    frames = [outlined(*own) for own in curves] or [pixels(paths) for paths in scene.crowds(AGENTS, times)]
    aimed = problem.target and not problem.selectors
    data = {
        "variants": [[variant(*pair) for pair in own] for own in scene.variants.values()],
        "crowds": [{"frames": own, "colour": colour} for own, colour in zip(frames, COLOURS, strict=False)],
        "target": drawn(scene.sample(problem.target, ON_A_LINE if on_line else AGENTS)[None])[0] if aimed else [],
        "line": on_line,
        "backdrop": _backdrop(scene),
        "first": times[0],
        "last": times[-1],
    }
    ranges = [
        f"{name} from {features.digits(a, b - a)} to {features.digits(b, b - a)}"
        for name, a, b in zip(scene.plane.labels, scene.low, scene.high, strict=True)
    ]
    axes = "; ".join(f"{way}: {text}" for way, text in zip(("Across", "up"), ranges, strict=False))
    keys = (
        f'<b style="color: {colour}">{escape(name)}</b>' for name, colour in zip(scene.members, COLOURS, strict=False)
    )
    target = ", and its target in grey" if problem.target else ""
    crowd = ", ".join(keys) if any(scene.members) else f"{'The density' if on_line else 'The crowd'} in blue{target}"
    sides = scene.high - scene.low if scene.square and not on_line else np.array([1.6 if on_line else 1, 1])
    width, height = np.maximum(np.round(800 * sides / sides.max()), 40).astype(int) * (1 + (sides[0] > 3 * sides[1]))
    wide = ' class="wide"' if sides[0] > 2 * sides[1] else ""
    return f"""<figure{wide}>
<canvas width="{width}" height="{height}" role="img" aria-label="The crowd in motion"></canvas>
<div class="controls"><button id="play">Pause</button>
<input id="time" type="range" min="0" max="1" step="0.002" value="0" aria-label="Time">
<output id="clock"></output></div>{sliders}
<figcaption>{crowd}. {escape(axes)}.</figcaption></figure>
<script id="scene" type="application/json">{json.dumps(data, separators=(",", ":"))}</script>
<script>{SCRIPT}</script>"""


def _thousandths(shares: Array) -> list[object]:
    """Map shares of the picture's sides, from its lower left corner."""
    return (1000 * np.clip(np.nan_to_num([0, 1] + shares * [1, -1]), -1, 2)).round().astype(int).tolist()


def _backdrop(scene: Scene, problem: Any = None) -> str:
    cost, walls = scene.obstacles(problem), scene.walls(WALL_PIXELS)
    shade = np.zeros((1, 1)) if cost is None or not np.ptp(cost) else (cost - cost.min()) / np.ptp(cost)
    colours = colormaps["YlOrBr"](0.7 * np.atleast_2d(shade.T)[::-1], bytes=True)
    colours[..., 3] = 255 * np.minimum(8 * np.atleast_2d(shade.T)[::-1], 1)
    image = Image.fromarray(colours)
    if walls is not None:
        image = image.resize(walls.shape, Image.Resampling.BILINEAR)
        image.paste((70, 70, 70, 255), mask=Image.fromarray(walls.T[::-1]))
    image.save(buffer := io.BytesIO(), "png")
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
