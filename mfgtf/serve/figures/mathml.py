"""A formula's text as MathML, in the order in which its user wrote it."""

import ast
import contextlib
import re
import unicodedata
from html import escape

from mfgtf.problem.formulas.parser import TOKEN

SUM, PRODUCT, POWER, ATOM = range(1, 5)  # how tightly each binds. A comparison is looser still.
SIGNS = {ast.Add: "+", ast.Sub: "−", ast.UAdd: "+", ast.USub: "−"}
SIGNS |= {ast.Lt: "&lt;", ast.LtE: "≤", ast.Gt: "&gt;", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"}
TIMES = '<mo lspace="0.1em" rspace="0.1em">⋅</mo>'


def formula(text: str) -> str:
    """Each term of a sum is an element of its own, since a browser breaks no line within one."""
    return "<wbr>".join(map(math, _Typesetter(text).terms()))


def exponent(text: str) -> str:
    """Return a formula as a factor, within an element."""
    return (own := _Typesetter(text)).set(own.tree, PRODUCT)


def math(content: str) -> str:
    return f'<math displaystyle="true">{content}</math>'


def operator(sign: str) -> str:
    return f'<mo form="infix">{sign}</mo>'


def fenced(content: str, left: str = "(", right: str = ")") -> str:
    stretchy = str("<mfrac" in content or "<mtable" in content).lower()  # which a font may space widely
    return f'<mrow><mo stretchy="{stretchy}">{left}</mo>{content}<mo stretchy="{stretchy}">{right}</mo></mrow>'


def name(text: str) -> str:
    """A Greek letter's name becomes the letter, and last digits a subscript."""
    if found := re.fullmatch(r"([^\W\d_]+)_?(\d+)", text):
        return f"<msub>{name(found[1])}<mn>{found[2]}</mn></msub>"
    case = "SMALL" if text.islower() else "CAPITAL"
    with contextlib.suppress(KeyError):
        text = unicodedata.lookup(f"GREEK {case} LETTER {text.upper().replace('LAMBDA', 'LAMDA')}")
    return f"<mi>{escape(text)}</mi>"


class _Typesetter:
    """Python parses the formula, with a plain stand-in for each name and number, since any word may be a name."""

    def __init__(self, text: str) -> None:
        self.tokens = list(TOKEN.finditer(text))
        plain = (own[0] if own["sign"] else f"_{at}" for at, own in enumerate(self.tokens))
        self.tree = ast.parse(" ".join(plain), mode="eval").body

    def terms(self) -> list[str]:
        node, found = self.tree, list[str]()
        while isinstance(node, ast.BinOp) and type(node.op) in SIGNS:
            found.insert(0, operator(SIGNS[type(node.op)]) + self.set(node.right, PRODUCT))
            node = node.left
        return [self.set(node, SUM if found else 0), *found]

    def set(self, node: ast.expr, least: int = 0) -> str:
        """Return a node, in brackets if it binds less tightly than is needed."""
        content, binding = self._plain(node)
        return fenced(content) if binding < least else f"<mrow>{content}</mrow>"

    def _plain(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.BinOp(left, ast.Div(), right):
                return f"<mfrac>{self.set(left)}{self.set(right)}</mfrac>", POWER
            case ast.BinOp(left, ast.Pow(), right):
                return f"<msup>{self.set(left, ATOM)}{self.set(right)}</msup>", POWER
            case ast.BinOp(left, ast.Mult(), right):
                return self.set(left, SUM if isinstance(left, ast.UnaryOp) else PRODUCT) + TIMES + self.set(
                    right, PRODUCT
                ), PRODUCT
            case ast.BinOp(left, sign, right):
                return self.set(left, SUM) + operator(SIGNS[type(sign)]) + self.set(right, PRODUCT), SUM
            case ast.UnaryOp(sign, operand):
                return f'<mo form="prefix">{SIGNS[type(sign)]}</mo>{self.set(operand, PRODUCT)}', SUM
            case ast.Compare(left, signs, others):
                rest = (
                    operator(SIGNS[type(sign)]) + self.set(own, SUM) for sign, own in zip(signs, others, strict=True)
                )
                return self.set(left, SUM) + "".join(rest), 0
            case ast.Call(function, arguments):
                return self._called(self._token(function)[0], [self.set(own) for own in arguments]), ATOM
        token = self._token(node)
        return (f"<mn>{token[0]}</mn>" if token["number"] else name(token[0])), ATOM

    def _token(self, node: ast.expr) -> re.Match[str]:
        return self.tokens[int(ast.unparse(node)[1:])]

    def _called(self, function: str, arguments: list[str]) -> str:
        if function == "sqrt":
            return f"<msqrt>{arguments[0]}</msqrt>"
        if function == "abs":
            return fenced(arguments[0], "|", "|")
        if function == "where":
            cases = (
                (arguments[1], f"<mtext>if&nbsp;</mtext>{arguments[0]}"),
                (arguments[2], "<mtext>otherwise</mtext>"),
            )
            rows = "".join(f"<mtr><mtd>{value}</mtd><mtd>{when}</mtd></mtr>" for value, when in cases)
            return fenced(f"<mtable>{rows}</mtable>", "{", "")
        return f"<mi>{escape(function)}</mi>{fenced('<mo>,</mo>'.join(arguments))}"
