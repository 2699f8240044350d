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
from mfgtf.serve.figures.scene import COLOURS, ON_A_LINE, Curve, Outline, Scene

AGENTS, WALL_PIXELS = 400, 600
SCRIPT = resources.files("mfgtf.serve.figures").joinpath("player.js").read_text(encoding="utf-8")
SCRIPT_HASH = f"sha256-{base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()}"


class _Dots:
    """Agents in the scene's plane. `frames` are by the name of each crowd."""

    subject, target_size = "The crowd", AGENTS

    def __init__(self, scene: Scene) -> None:
        self.scene, self.labels, self.low, self.high = scene, scene.plane.labels, scene.low, scene.high
        self.sides = scene.high - scene.low if scene.square else np.ones(2)
        self.frames = dict(zip(scene.members, map(self.drawn, scene.crowds(AGENTS, scene.times)), strict=True))

    def drawn(self, paths: Array) -> list[object]:
        return _thousandths((self.scene.plane.project(paths) - self.low) / (self.high - self.low))


class _Densities:
    """The same for densities along one axis. A narrow start may rise past the picture's top."""

    subject, target_size, sides = "The density", ON_A_LINE, np.array([1.6, 1])

    def __init__(self, scene: Scene, outline: Outline) -> None:
        self.scene, self.labels, curves = scene, [outline.label], outline.curves
        places = np.concatenate([own.places for own in curves])
        self.low, self.high = places.min(keepdims=True), places.max(keepdims=True)
        self.top = 1.15 * max(np.quantile(own.heights.max(1), 0.9) for own in curves) + 1e-300
        self.frames = {own.name: self._outlined(own) for own in curves}

    def drawn(self, paths: Array) -> list[object]:
        return self._outlined(self.scene.curve("", paths))

    def _outlined(self, curve: Curve) -> list[object]:
        across = (curve.places - self.low) / (self.high - self.low)
        return _thousandths(np.stack(np.broadcast_arrays(across, curve.heights / self.top), -1))


def html(scene: Scene) -> str:
    """Return the picture, its controls and its script. The script reads numbers alone, and none of the user's text."""
    problem, view = scene.problem, _Densities(scene, scene.outline()) if scene.outline else _Dots(scene)

    def variant(value: float, values: dict[str, float]) -> dict[str, object]:
        crowds = []
        for (name, own), colour in zip(scene.members.items(), COLOURS, strict=False):
            starts = scene.sample(own.problem.initial, view.target_size // 4)
            paths = (scene.family[name] if name else scene.family).trajectory(starts, **values).positions
            crowds.append({"frames": view.drawn(paths.swapaxes(0, 1)), "colour": colour})
        return {"value": value, "crowds": crowds, "backdrop": _backdrop(scene, scene.family.problem.at(values))}

    sliders = "".join(
        f'<label class="controls">{escape(name)} <input class="parameter" type="range" max="{len(own) - 1}" '
        f'value="{len(own) // 2}"><output>{own[len(own) // 2][0]:.4g}</output></label>'
        for name, own in scene.variants.items()
    )
    target = problem.target if not problem.selectors else None
    data = {
        "variants": [[variant(*pair) for pair in own] for own in scene.variants.values()],
        "crowds": [
            {"frames": own, "colour": colour} for own, colour in zip(view.frames.values(), COLOURS, strict=False)
        ],
        "target": view.drawn(scene.sample(target, view.target_size)[None])[0] if target else [],
        "line": bool(scene.outline),
        "backdrop": _backdrop(scene),
        "first": scene.times[0],
        "last": scene.times[-1],
    }
    ranges = [
        f"{name} from {features.digits(a, b - a)} to {features.digits(b, b - a)}"
        for name, a, b in zip(view.labels, view.low, view.high, strict=True)
    ]
    axes = "; ".join(f"{way}: {text}" for way, text in zip(("Across", "up"), ranges, strict=False))
    keys = (
        f'<b style="color: {colour}">{escape(name)}</b>' for name, colour in zip(view.frames, COLOURS, strict=False)
    )
    crowd = f"{view.subject}: {', '.join(keys)}" if any(view.frames) else f"{view.subject} in blue"
    crowd += ", and its target in grey" if target else ""
    sides = view.sides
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
