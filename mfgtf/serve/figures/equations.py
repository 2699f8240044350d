"""A model's equations as lines of plain text, from its description."""

from collections.abc import Iterator
from typing import Any

LONGEST = 400  # characters of a formula that are shown


def lines(description: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield (label, text). A problem without formulas has none."""
    for own in description.get("population", [description]):
        who, whole = f"{own['name']}: " if "name" in own else "", description | own
        yield from ((who + label, text) for label, text in _of_population(whole))


def _of_population(own: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "running" not in own:
        return
    terms = {
        role: [term["cost"] if term["type"] == "formula" else term["type"] for term in own[role]]
        for role in ("running", "terminal")
    }
    stated = own.get("drift", {}).get("portable") is None and "drift" in own
    if not (
        stated
        or own.keys() & {"controls", "noise", "discount", "bounds"}
        or any(t["type"] == "formula" for r in terms for t in own[r])
    ):
        return
    names, rate = own.get("columns") or [f"x{axis + 1}" for axis in range(own["dim"])], own.get("discount")
    running = [*([] if "controls" in own else ["the price of motion"]), *map(_text, terms["running"])]
    fade, last = (f"exp(−{rate:g} t) ", f"exp(−{rate:g} T) ") if rate else ("", "")
    cost = f"E ∫ {fade}({' + '.join(running) or 0}) dt" + (
        f" + {last}({' + '.join(map(_text, terms['terminal']))})" if terms["terminal"] else ""
    )
    yield (
        "the planner minimises" if own["kind"] == "control" else "each minimises",
        f"{cost}, up to T = {own['horizon']}",
    )
    for name in names[:40]:
        parts = []
        for key, differential in (("drift", "dt"), ("noise", "dW"), ("common_noise", "dW⁰")):
            table = own.get(key, {})
            if (
                entry := table if table.get("type") == "python" or table.get("portable") is True else table.get(name)
            ) is not None:
                parts.append(f"({_text(entry)}) {differential}")
        wraps = ", periodic" if name in own.get("periodic", ()) else ""
        bounds = f", within {_text(own['bounds'][name])}{wraps}" if name in own.get("bounds", {}) else ""
        yield (
            f"d {name}",
            f"= {' + '.join([*parts, *(['(its control) dt'] if 'controls' not in own else '')]) or 0}{bounds}",
        )
    for name, ends in own.get("controls", {}).items():
        yield name, f"is a control, within {_text(ends)}"
    for name, given in own.get("aggregates", {}).items():
        formula, among = (
            (given["mean"], given.get("of")) if isinstance(given, dict) and "mean" in given else (given, None)
        )
        yield name, f"= the mean of {_text(formula)}" + (f", among {_text(among)}" if among else "")
    for name, given in own.get("prices", {}).items():
        clears = given.get("clears", given) if isinstance(given, dict) else given
        yield (
            name,
            f"is the price at which the mean of {_text(clears)} is 0",
        )
    for name, given in list(own.get("define", {}).items())[:60]:
        yield name, f"= {_text(given)}"
    for name, given in own.get("series", {}).items():
        yield name, f"is a series of {len(given['times']):,} rows"


def _text(given: Any) -> str:
    if isinstance(given, list):
        return f"[{', '.join(map(_text, given))}]"
    text = "a Python function" if isinstance(given, dict) else f"{given:g}" if isinstance(given, float) else str(given)
    return text if len(text) <= LONGEST else f"{text[:LONGEST]} …"
