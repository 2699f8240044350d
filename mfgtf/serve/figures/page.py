"""`report.html`: one page that needs no other file. Its one script moves the picture."""

import base64
import textwrap
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path
from typing import Any

from mfgtf import atomic
from mfgtf.problem.features import FORMULA_KEYS
from mfgtf.serve.figures import equations, player, summary
from mfgtf.serve.figures.scene import Scene

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 1rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff }
th { text-align: left; font-weight: 500; padding-right: 1rem; vertical-align: top; white-space: pre }
td, li { overflow-wrap: anywhere; font-variant-numeric: tabular-nums }
img { max-width: 100%; margin: .5rem 1rem .5rem 0; vertical-align: top }
h1 { font-size: 1.3rem; margin: 0 0 .6rem }
header { display: grid; gap: .8rem 2rem; align-items: start }
figure { margin: 0; max-width: min(100%, 50vh); justify-self: center }
@media (min-width: 50rem) { header { grid-template-columns: 1fr min(45vw, 72vh) } figure { max-width: 100% } }
figure.wide { grid-column: 1 / -1; width: 100%; max-width: 100% }
canvas { display: block; max-width: 100%; max-height: 72vh; margin: auto; outline: 1px solid #ccc }
figcaption { font-size: .85rem; color: #555; overflow-wrap: anywhere }
.controls { display: flex; gap: .6rem; align-items: center; margin: .4rem 0 }
.controls input { flex: 1; min-width: 0 } .controls button { width: 4.2rem; padding: .3rem } output { width: 5rem }
.verdict { margin: 0; padding: .6rem 1rem; border-left: 4px solid #777; background: #f1f1f1 }
.verdict strong { display: block; font-size: 1.3rem; text-transform: capitalize }
.good { border-color: #1d7a3a; background: #e6f5ea } .poor { border-color: #b3261e; background: #fdeae8 }
math { font-size: 1.08em } .bracket { font-size: 1.5em; font-weight: 200; vertical-align: -.08em }
.equations { overflow-x: auto } .equations th, .equations td { padding-block: .3rem; vertical-align: baseline }
@media (max-width: 34rem) { th { white-space: pre-wrap }
  .equations th, .equations td { display: block } .equations td { padding: 0 0 .6rem 1rem } }
header table { margin-top: .8rem }
.warnings { background: #fff4d6; border-left: 4px solid #d99400; padding: .5rem 1rem .5rem 2rem }
"""
POLICY = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src '{player.SCRIPT_HASH}'"


def write(scene: Scene, figures: Iterable[Path], path: Path) -> None:
    problem, report = scene.problem, scene.answer.report
    kind = "Transport to a cloud" if problem.arrival else f"Mean field {problem.kind}"
    kind = "Time course" if problem.clouds else kind
    title = f"{kind} in {problem.dim} dimension{'s' if problem.dim > 1 else ''}"
    if problem.task == "evacuation":
        title = f"Evacuation: empty by t = {report['exits']['all_arrived']:.4g}"
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in report["warnings"])
    model = list(equations.lines(described := scene.stated.describe()))
    shown = (*FORMULA_KEYS, "drift", *_said_already(described)) if model else ()
    own = summary.of_the_model(report) if model else []
    rest = [row for row in summary.lines(report)[int("verdict" in report) :] if row not in own]
    drawn = ["<h2>Figures</h2>", *map(_image, figures)]
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{title}</title><style>{STYLE}</style></head><body>",
        f"<header><div><h1>{title}</h1>{_verdict(report)}{_table(own)}</div>{player.html(scene)}</header>",
        f'<h2>Warnings</h2><ul class="warnings">{warnings}</ul>' if warnings else "",
        *(drawn if model else []),
        f'<h2>Equations</h2><div class="equations">{_table(model, str)}</div>' if model else "",
        f"<h2>{'The run' if model else 'Result'}</h2>{_table(rest)}",
        f"<h2>Problem</h2>{_table(_problem_rows({key: described[key] for key in described if key not in shown}))}",
        *([] if model else drawn),
        f"<p>{escape(_brief(report['versions']))}</p></body></html>\n",
    ]
    atomic.write_text(path, "\n".join(parts))


def _said_already(description: dict[str, Any]) -> Iterable[str]:
    """Yield the keys that the equations show, or that are not set."""
    yield from ("format", "dim", "horizon", "kind", "columns", *(key for key, own in description.items() if not own))
    for role in ("running", "terminal"):
        if all(term["type"] in ("formula", "long_run") for term in description.get(role, ())):
            yield role


def _verdict(report: dict[str, Any]) -> str:
    if "verdict" not in report:
        return f"<p>Objective {report['objective']:.6g}</p>"
    word = escape(report["verdict"])
    return f'<p class="verdict {word}"><strong>{word}</strong>{escape(report["verdict_reason"])}</p>'


def _image(path: Path) -> str:
    content = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{path.stem}" src="data:image/{path.suffix[1:]};base64,{content}">'


def _table(rows: Iterable[tuple[str, str]], marked: Callable[[str], str] = escape) -> str:
    cells = "".join(f"<tr><th>{marked(label)}</th><td>{marked(content)}</td></tr>" for label, content in rows)
    return cells and f"<table>{cells}</table>"


def _problem_rows(description: dict[str, Any]) -> Iterable[tuple[str, str]]:
    for key, value in description.items():
        if key == "parameters":  # their names are the user's, and may be any that `_brief` leaves out
            value = [f"{name} from {low:g} to {high:g}" for name, (low, high) in value.items()]
        for item in value if key in ("running", "terminal", "population", "parameters") else [value]:
            yield key, _brief(item)


def _brief(value: Any) -> str:
    """Return part of a description as one line, with long lists cut short."""
    if isinstance(value, dict):
        if value.get("type") == "fitted":
            return f"{value['rows']:,} points"
        items = ", ".join(
            f"{k} = {_brief(v)}"
            for k, v in value.items()
            if k not in ("type", "values", "portable", "graph", "far", "digest")
        )
        return f"{value['type']} ({items})" if "type" in value else items or "a Python function"
    if isinstance(value, list):
        most = 40 if value and isinstance(value[0], str) else 8
        return "[" + ", ".join([*map(_brief, value[:most]), *(["…"] if len(value) > most else [])]) + "]"
    return (
        f"{value:.6g}"
        if isinstance(value, float)
        else textwrap.shorten(str(value), 200, placeholder=" …") or str(value)
    )
