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
        or own.keys() & {"controls", "noise", "discount", "bounds", "states", "jump", "exit"}
        or any(t["type"] == "formula" for r in terms for t in own[r])
    ):
        return
    names, rate = own.get("columns") or [f"x{axis + 1}" for axis in range(own["dim"])], own.get("discount")
    states = own.get("states", {})
    steered = "controls" not in own and len(states) < len(names)
    running = [*([] if not steered else ["the price of motion"]), *map(_text, terms["running"])]
    fade, last = (f"exp(−{rate:g} t) ", f"exp(−{rate:g} T) ") if rate else ("", "")
    cost = f"E ∫ {fade}({' + '.join(running) or 0}) dt" + (
        f" + {last}({' + '.join(map(_text, terms['terminal']))})" if terms["terminal"] else ""
    )
    whole = (
        f"{cost}, up to T = {own['horizon']}" if rate or own["horizon"] != "inf" else f"{cost} / T, as T grows for ever"
    )
    yield "the planner minimises" if own["kind"] == "control" else "each minimises", whole
    for name in names[:40]:
        if name in states:
            values = states[name]["values"] if isinstance(states[name], dict) else states[name]
            yield name, f"is one of {_text(values)[:LONGEST]}"
            continue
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
            f"= {' + '.join([*parts, *(['(its control) dt'] if steered else '')]) or 0}{bounds}",
        )
    yield from _events(own)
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


def _events(own: dict[str, Any]) -> Iterator[tuple[str, str]]:
    def cost(table: dict[str, Any]) -> str:
        return f", for a cost of {_text(table['cost'])}" if "cost" in table else ""

    for table in own.get("jump", [])[:60]:
        moves = ", ".join(f"{name} → {_text(to)}" for name, to in table["to"].items())
        yield "a jump", f"{moves}, at the rate {_text(table['rate'])}{cost(table)}"
    for name, table in own.get("draws", {}).items():
        yield name, f"is drawn at each jump from {_distribution(table)}"
    for table in own.get("exit", [])[:60]:
        way = next((key for key in ("rate", "where") if key in table), None)
        when = f"{'at the rate' if way == 'rate' else way} {_text(table[way])}" if way else "when the agent chooses"
        yield "an exit", when + cost(table)
    if entry := own.get("entry"):
        place = f", from {_distribution(entry['at'])}" if "at" in entry else ", as the crowd starts"
        states = "".join(f", with {name} = {_text(given)}" for name, given in entry.get("states", {}).items())
        yield "newcomers", f"arrive at the rate {_text(entry['rate'])}{place}{states}"


def _distribution(table: dict[str, Any]) -> str:
    given = ", ".join(f"{key} = {_text(table[key])}" for key in ("low", "high", "mean", "cov", "means") if key in table)
    return f"{table['type']} ({given[:LONGEST]})" if given else "a distribution of one's own"


def _text(given: Any) -> str:
    if isinstance(given, list):
        return f"[{', '.join(map(_text, given))}]"
    text = "a Python function" if isinstance(given, dict) else f"{given:g}" if isinstance(given, float) else str(given)
    return text if len(text) <= LONGEST else f"{text[:LONGEST]} …"
