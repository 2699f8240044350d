"""`report.html`: one page that needs no other file and runs no script."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from mfgtf.diagnostics import summary
from mfgtf.diagnostics.scene import Answer
from mfgtf.files import atomic

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff }
th { text-align: left; font-weight: 500; padding-right: 2rem; vertical-align: top; white-space: pre }
td, li { overflow-wrap: anywhere; font-variant-numeric: tabular-nums }
img { display: block; max-width: 100%; margin: 1rem 0 }
.warnings { background: #fff4d6; border-left: 4px solid #d99400; padding: .5rem 1rem .5rem 2rem }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write(answer: Answer, figures: Iterable[Path], path: Path) -> None:
    problem, report = answer.problem, answer.report
    title = f"Mean field {problem.kind} in {problem.dim} dimension{'s' if problem.dim > 1 else ''}"
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in report["warnings"])
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1>",
        f'<h2>Warnings</h2><ul class="warnings">{warnings}</ul>' if warnings else "",
        f"<h2>Result</h2>{_table(summary.lines(report))}",
        f"<h2>Problem</h2>{_table(_problem_rows(problem.describe()))}",
        "<h2>Figures</h2>",
        *map(_image, figures),
        f"<p>{escape(_brief(report['versions']))}</p></body></html>\n",
    ]
    atomic.write_text(path, "\n".join(parts))


def _image(path: Path) -> str:
    content = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{path.stem}" src="data:image/{path.suffix[1:]};base64,{content}">'


def _table(rows: Iterable[tuple[str, str]]) -> str:
    return "<table>" + "".join(f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in rows) + "</table>"


def _problem_rows(description: dict[str, Any]) -> Iterable[tuple[str, str]]:
    for key, value in description.items():
        for item in value if key in ("running", "terminal") else [value]:
            yield key, _brief(item)


def _brief(value: Any) -> str:
    """Return part of a description as one line, with long lists cut short."""
    if isinstance(value, dict):
        if value.get("type") == "fitted":
            return f"{value['rows']:,} points, fitted by {len(value['fit'].get('weights', [1]))} Gaussian(s)"
        items = ", ".join(f"{k} = {_brief(v)}" for k, v in value.items() if k not in ("type", "values", "portable"))
        return f"{value['type']} ({items})" if "type" in value else items or "a Python function"
    if isinstance(value, list):
        most = 40 if value and isinstance(value[0], str) else 8
        return "[" + ", ".join([*map(_brief, value[:most]), *(["…"] if len(value) > most else [])]) + "]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
