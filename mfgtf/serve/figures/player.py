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
from mfgtf.serve.figures.scene import COLOURS, Scene

AGENTS, WALL_PIXELS = 400, 600
SCRIPT = resources.files("mfgtf.serve.figures").joinpath("player.js").read_text(encoding="utf-8")
SCRIPT_HASH = f"sha256-{base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()}"


def html(scene: Scene) -> str:
    """Return the picture, its controls and its script. The script reads numbers alone, and none of the user's text."""
    problem, on_line = scene.problem, len(scene.shape) == 1
    times = scene.times

    def pixels(points: Array) -> list[object]:
        flat = (scene.plane.project(points) - scene.low) / (scene.high - scene.low)
        if on_line:  # each point keeps a height of its own, so that a dense stretch looks dense
            flat = np.stack(
                np.broadcast_arrays(flat[..., 0], 0.1 + 0.8 * np.random.default_rng(0).random(flat.shape[-2])), -1
            )
        return (1000 * np.clip(np.nan_to_num([0, 1] + flat * [1, -1]), -1, 2)).round().astype(int).tolist()

    def variant(value: float, values: dict[str, float]) -> dict[str, object]:
        crowds = []
        for (name, own), colour in zip(scene.members.items(), COLOURS, strict=False):
            starts, whole = scene.sample(own.problem.initial, AGENTS // 4), scene.family[name] if name else scene.family
            crowds.append(
                {"frames": pixels(whole.trajectory(starts, **values).positions.swapaxes(0, 1)), "colour": colour}
            )
        return {"value": value, "crowds": crowds, "backdrop": _backdrop(scene, scene.family.problem.at(values))}

    sliders = "".join(
        f'<label class="controls">{escape(name)} <input class="parameter" type="range" max="{len(own) - 1}" '
        f'value="{len(own) // 2}"><output>{own[len(own) // 2][0]:.4g}</output></label>'
        for name, own in scene.variants.items()
    )
    data = {
        "variants": [[variant(*pair) for pair in own] for own in scene.variants.values()],
        "crowds": [
            {"frames": pixels(paths), "colour": colour}
            for paths, colour in zip(scene.crowds(AGENTS, times), COLOURS, strict=False)
        ],
        "target": pixels(scene.sample(problem.target, AGENTS)) if problem.target and not problem.selectors else [],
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
    crowd = (
        ", ".join(keys)
        if any(scene.members)
        else f"The crowd in blue{', and its target in grey' if problem.target else ''}"
    )
    sides = scene.high - scene.low if scene.square and not on_line else np.ones(2)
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
