"""Read a formula. Nothing in it is run, and any word may be a name, `lambda` too."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

from mfgtf.errors import InputError
from mfgtf.problem.formulas.names import NAME, Names
from mfgtf.problem.formulas.nodes import Node, apply, number, total

MAX_LENGTH = 20_000  # characters
MAX_DEPTH = 60  # operations within each other, with those of the definitions that it reads
_UNARY = ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "asin", "acos", "atan", "erf", "floor")
FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {  # the number of its arguments, and each function
    **{name: (1, partial(apply, name)) for name in _UNARY},
    "log10": (1, lambda a: apply("log", a) / math.log(10)),
    "log2": (1, lambda a: apply("log", a) / math.log(2)),
    "tan": (1, lambda a: apply("sin", a) / apply("cos", a)),
    "cosh": (1, lambda a: (apply("exp", a) + apply("exp", -a)) / 2),
    "sinh": (1, lambda a: apply("tanh", a) * (apply("exp", a) + apply("exp", -a)) / 2),
    "sign": (1, lambda a: apply("<", 0, a) - apply("<", a, 0)),
    "ceil": (1, lambda a: -apply("floor", -a)),
    **{name: (2, partial(apply, name)) for name in ("min", "max")},
    "where": (3, partial(apply, "where")),
}
_OTHER_SPELLINGS = {"ln": "log", "sgn": "sign", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    "<": lambda a, b: apply("<", a, b),
    "<=": lambda a, b: apply("<=", a, b),
    ">": lambda a, b: apply("<", b, a),
    ">=": lambda a, b: apply("<=", b, a),
    "==": lambda a, b: apply("==", a, b),
    "!=": lambda a, b: -apply("==", a, b) + 1,
}
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|\S)"
)
_ADVICE = {
    "^": "Write a power with **.",
    "=": "Compare with ==, or give only the right side of an equation.",
    ",": "Use a decimal point.",
    "[": "Group with ( and ), and name an axis by its column.",
    **dict.fromkeys("−–", "Use a plain hyphen."),
    **dict.fromkeys("×·", "Multiply with *."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def names_in(text: str) -> list[str]:
    return [found["name"] for found in TOKEN.finditer(text[:MAX_LENGTH]) if found["name"]]


def parse(key: str, text: str, meaning: Callable[[str], Node | None], known: Names) -> Node:
    """Return the formula under `key`. `meaning` gives the node of a name, and `known` lists those that have one."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} has {len(text):,} characters, and a formula may have {MAX_LENGTH:,}. Split it up.")
    return _Reader(key, text, meaning, known).whole()


class _Reader:
    """Descends from the loosest operation to the tightest. They bind as in Python."""

    def __init__(self, key: str, text: str, meaning: Callable[[str], Node | None], known: Names) -> None:
        self.key, self.text, self.meaning, self.known, self.nesting = key, text, meaning, known, 0
        self.taken = True  # but in a branch of `where` that a constant rules out
        found = [_Token(str(each.lastgroup), each[0], each.start()) for each in TOKEN.finditer(text)]
        self.tokens = [_Token("end", "", len(text)), *found[::-1]]

    def whole(self) -> Node:
        node = self.comparison()
        if self.tokens[-1].kind != "end":
            self.unexpected("Put an operator such as * before it.")
        return node

    def comparison(self) -> Node:
        left, whole = self.sum(), None
        while self.tokens[-1].text in COMPARISONS:
            sign, right = self.tokens.pop(), self.sum()
            link = COMPARISONS[sign.text](left, right)
            left, whole = right, self.checked(link if whole is None else whole * link, sign)
        return left if whole is None else whole

    def sum(self) -> Node:
        first, terms, signs = self.tokens[-1], [self.product()], [1.0]
        while self.tokens[-1].text in ("+", "-"):
            signs.append(1.0 if self.tokens.pop().text == "+" else -1.0)
            terms.append(self.product())
        return self.checked(total(terms, signs), first)

    def product(self) -> Node:
        node = self.power()
        while self.tokens[-1].text in ("*", "/"):
            sign = self.tokens.pop()
            node = self.checked(apply(sign.text, node, self.power()), sign)
        return node

    def power(self) -> Node:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            self.too_deep(self.tokens[-1])
        if self.tokens[-1].text in ("+", "-"):
            node = self.power() if self.tokens.pop().text == "+" else -self.power()
        else:
            node = self.atom()
            if self.tokens[-1].text == "**":
                sign = self.tokens.pop()
                node = self.checked(node ** self.power(), sign)
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        token = self.tokens[-1]
        if token.kind not in ("number", "name") and token.text != "(":
            self.unexpected("Give a number or a name there.")
        self.tokens.pop()
        if token.kind == "number":
            return self.checked(number(float(token.text)), token)
        if token.text == "(":
            return self.closed(self.comparison())
        if self.tokens[-1].text == "(":
            return self.call(token)
        if (node := self.meaning(self.known.spelt(token.text))) is None:
            advice = f"Write {token.text}(...)." if token.text in FUNCTIONS else self.known.advice(token.text)
            self.fail(token, f"{token.text[:40]} is not a known name", advice)
        return node

    def call(self, name: _Token) -> Node:
        if name.text not in FUNCTIONS:
            self.fail(name, f"{name.text[:40]} is not a function", self.advice(name.text))
        self.tokens.pop()
        arguments, taken = [self.comparison()], self.taken
        while self.tokens[-1].text == ",":
            self.tokens.pop()
            if name.text == "where" and arguments[0].op == "number":
                self.taken = taken and bool(arguments[0].data) == (len(arguments) == 1)
            arguments.append(self.comparison())
        self.taken, (wanted, function) = taken, FUNCTIONS[name.text]
        while name.text in ("min", "max") and len(arguments) > 2:
            arguments = [*arguments[2:], function(*arguments[:2])]
        if len(arguments) != wanted:
            self.fail(name, f"{name.text} has {len(arguments)} arguments", f"Give {wanted}.")
        return self.closed(self.checked(function(*arguments), name))

    def advice(self, function: str) -> str:
        if function in self.known:
            return f"Write {function} alone for its present value, and {function}*(...) only for a product."
        if (spelt := _OTHER_SPELLINGS.get(function.lower(), function.lower())) in FUNCTIONS:
            return f"Write {spelt}."
        return f"The functions are {', '.join(FUNCTIONS)}."

    def closed(self, node: Node) -> Node:
        if self.tokens[-1].text != ")":
            self.unexpected("Close the bracket, or put an operator such as * before it.")
        self.tokens.pop()
        return node

    def checked(self, node: Node, token: _Token) -> Node:
        if node.depth > MAX_DEPTH:
            self.too_deep(token)
        numbers = [node.data] if node.op == "number" else [node.data[0], *node.data[1]] if node.op == "sum" else []
        if self.taken and not all(map(math.isfinite, numbers)):
            self.fail(token, "this is not a finite number", "Correct the numbers.")
        return node

    def too_deep(self, token: _Token) -> NoReturn:
        self.fail(token, f"more than {MAX_DEPTH} operations lie within each other", "Simplify it.")

    def unexpected(self, advice: str) -> NoReturn:
        token = self.tokens[-1]
        if token.kind == "end":
            self.fail(token, "the formula ends too soon", "Complete it, and close every bracket.")
        self.fail(token, f"{token.text[:40]} is not expected", _ADVICE.get(token.text, advice))

    def fail(self, token: _Token, fault: str, advice: str) -> NoReturn:
        before, after = self.text[max(token.at - 24, 0) : token.at], self.text[token.at : token.at + 24]
        place = " ".join(f"{before}▶{after}".split())
        raise InputError(f'{self.key}: {fault}, at character {token.at + 1} ("{place}"). {advice}')
