"""A model's equations as rows of HTML, from its description."""

from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

from mfgtf.serve.figures import mathml
from mfgtf.serve.figures.mathml import math, operator

LONGEST = 400  # characters of a formula that is typeset. A longer one is cut short, as text.
MOST = 40  # rows of each kind
Rows = Iterator[tuple[str, str]]
DIFFERENTIALS = {"drift": "<mi>t</mi>", "noise": "<mi>W</mi>", "common_noise": "<msup><mi>W</mi><mn>0</mn></msup>"}
THIN = '<mspace width="0.2em"></mspace>'
D = f'{THIN}<mi mathvariant="normal">d</mi>'
EQUALS, PLUS = math(operator("=")), f"<wbr>{math(operator('+'))}"


def lines(description: dict[str, Any]) -> Rows:
    """Yield (label, content). A problem without formulas has none."""
    for own in description.get("population", [description]):
        who, whole = f"{escape(own['name'])}: " if "name" in own else "", description | own
        if "running" in whole and _has_formulas(whole):
            parts = (_objective(whole), _motion(whole), _events(whole), _names(whole))
            yield from ((who + label, content) for rows in parts for label, content in rows)


def _has_formulas(own: dict[str, Any]) -> bool:
    stated = own.get("drift", {}).get("portable") is None and "drift" in own
    keyed = own.keys() & {"controls", "noise", "discount", "bounds", "states", "jump", "exit"}
    return bool(stated or keyed) or any(term["type"] == "formula" for term in (*own["running"], *own["terminal"]))


def _axes(own: dict[str, Any]) -> list[str]:
    return own.get("columns") or [f"x{axis + 1}" for axis in range(own["dim"])]


def _is_steered(own: dict[str, Any]) -> bool:
    return "controls" not in own and len(own.get("states", {})) < len(_axes(own))


def _objective(own: dict[str, Any]) -> Rows:
    def cost(terms: list[dict[str, Any]], *more: str) -> str:
        words = {"long_run": "the cost to go at rest"}
        each = [
            _set(term["cost"]) if term["type"] == "formula" else words.get(term["type"], term["type"]) for term in terms
        ]
        return _bracketed(PLUS.join([*more, *each[:MOST], *(["…"] if len(each) > MOST else [])]) or _set(0.0))

    def fade(time: str) -> str:
        rate = own.get("discount")
        rate = mathml.exponent(rate) if isinstance(rate, str) else f"<mn>{rate:g}</mn>" if rate else ""
        return f"<msup><mi>e</mi><mrow><mo>−</mo>{rate}{THIN}<mi>{time}</mi></mrow></msup>" if rate else ""

    endless = own["horizon"] == "inf"
    averaged = endless and not own.get("discount")
    limit = (
        "<munder><mi>lim</mi><mrow><mi>T</mi><mo>→</mo><mi>∞</mi></mrow></munder><mfrac><mn>1</mn><mi>T</mi></mfrac>"
    )
    end = "<mi>∞</mi>" if endless and not averaged else "<mi>T</mi>"
    whole = math(f"{limit if averaged else ''}<mi>𝔼</mi><msubsup><mo>∫</mo><mn>0</mn>{end}</msubsup>{fade('t')}")
    whole += cost(own["running"], *(["the price of motion"] if _is_steered(own) else [])) + math(D + "<mi>t</mi>")
    if own["terminal"]:
        whole += PLUS + math(f"<mi>𝔼</mi>{THIN}{fade('T')}") + cost(own["terminal"])
    whole += "" if endless else f", with {math('<mi>T</mi>')}{EQUALS}{_set(own['horizon'])}"
    yield "the planner minimises" if own["kind"] == "control" else "each minimises", whole


def _motion(own: dict[str, Any]) -> Rows:
    states = own.get("states", {})
    for name in _axes(own)[:MOST]:
        if name in states:
            values = states[name]["values"] if isinstance(states[name], dict) else states[name]
            yield _name(name), f"is one of {_listed(values)}"
            continue
        parts = []
        for key, differential in DIFFERENTIALS.items():
            table = own.get(key, {})
            entry = table if table.get("type") == "python" or table.get("portable") is True else table.get(name)
            parts += [] if entry is None else [_bracketed(_set(entry)) + math(D + differential)]
        parts += [f"its control {math(D + '<mi>t</mi>')}"] if _is_steered(own) else []
        wraps = ", periodic" if name in own.get("periodic", ()) else ""
        bounds = f", within {_set(own['bounds'][name])}{wraps}" if name in own.get("bounds", {}) else ""
        yield (
            math(D + (THIN if len(name) > 2 else "") + mathml.name(name)),
            EQUALS + (PLUS.join(parts) or _set(0.0)) + bounds,
        )


def _names(own: dict[str, Any]) -> Rows:
    def first(key: str) -> Iterable[tuple[str, Any]]:
        return [(_name(name), given) for name, given in list(own.get(key, {}).items())[:MOST]]

    for name, ends in first("controls"):
        yield name, f"is a control, within {_set(ends)}"
    for name, given in first("aggregates"):
        formula, among = (
            (given["mean"], given.get("of")) if isinstance(given, dict) and "mean" in given else (given, None)
        )
        yield name, f"is the mean of {_set(formula)}" + (f", among {_listed(among)}" if among else "")
    for name, given in first("prices"):
        clears = given.get("clears", given) if isinstance(given, dict) else given
        yield name, f"is such that the mean of {_set(clears)} is 0"
    for name, given in first("define"):
        yield name, EQUALS + _set(given)
    for name, given in first("series"):
        yield name, f"is a series of {len(given['times']):,} rows"


def _events(own: dict[str, Any]) -> Rows:
    def cost(table: dict[str, Any]) -> str:
        return f", for a cost of {_set(table['cost'])}" if "cost" in table else ""

    for table in own.get("jump", [])[:MOST]:
        moves = ", ".join(_name(name) + math(operator("→")) + _set(to) for name, to in table["to"].items())
        yield "a jump", f"{moves}, at the rate {_set(table['rate'])}{cost(table)}"
    for name, table in own.get("draws", {}).items():
        yield _name(name), f"is drawn at each jump from {_distribution(table)}"
    for table in own.get("exit", [])[:MOST]:
        way = next((key for key in ("rate", "where") if key in table), None)
        when = f"{'at the rate' if way == 'rate' else way} {_set(table[way])}" if way else "when the agent chooses"
        yield "an exit", when + cost(table)
    if entry := own.get("entry"):
        place = f", from {_distribution(entry['at'])}" if "at" in entry else ", as the crowd starts"
        states = "".join(
            f", with {_name(name)}{EQUALS}{_listed(given)}" for name, given in entry.get("states", {}).items()
        )
        yield "newcomers", f"arrive at the rate {_set(entry['rate'])}{place}{states}"


def _distribution(table: dict[str, Any]) -> str:
    given = ", ".join(
        f"{key} = {_listed(table[key])}" for key in ("low", "high", "mean", "cov", "means") if key in table
    )
    return f"{escape(table['type'])} ({given})" if given else "a distribution of one's own"


def _name(name: str) -> str:
    return math(mathml.name(name))


def _bracketed(content: str) -> str:
    """A sum that a line may break within gets brackets, and one term none."""
    whole = content.startswith("<math") and "<wbr>" not in content and 'form="prefix"' not in content[:60]
    return content if whole else f'<span class="bracket">(</span>{content}<span class="bracket">)</span>'


def _listed(given: Any) -> str:
    """Return words or numbers as text."""
    items = given if isinstance(given, list) else [given]
    return escape(", ".join(f"{own:g}" if isinstance(own, float) else str(own) for own in items)[:LONGEST])


def _set(given: Any) -> str:
    """Typeset a formula, a number, or a list of those."""
    if isinstance(given, list):
        return f"[{', '.join(map(_set, given[:MOST]))}]"
    if isinstance(given, dict):
        return "a Python function"
    text = f"{given:g}" if isinstance(given, float) else str(given)
    if text.lstrip("+-") == "inf":
        return math(f"<mi>{text.replace('inf', '∞').replace('-', '−')}</mi>")
    return mathml.formula(text) if len(text) <= LONGEST else f"<code>{escape(text[:LONGEST])} …</code>"
