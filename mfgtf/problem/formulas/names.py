"""The names in a formula: what may be one, when two are the same, and what to say of an unknown one."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

_MARKS = "\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u20d0-\u20ff"  # accents that combine, as the dot of a rate
NAME = rf"[^\W\d][\w{_MARKS}]*"
SHORTEST_TYPO = 4  # letters. A shorter name that is one letter from another is more likely another quantity.
LISTED = 30


def canonical(name: str) -> str:
    """Return a name as Python compares it. One that Python refuses, such as x², stays apart from x2."""
    return unicodedata.normalize("NFKC", name) if name.isidentifier() else name


class Names:
    """The names of a model, which may be spelt in any way that Python takes for the same."""

    def __init__(self, names: Iterable[str]) -> None:
        self.declared = dict.fromkeys(names)
        self._by_canonical = {canonical(name): name for name in reversed(self.declared)}

    def __contains__(self, name: str) -> bool:
        return self.spelt(name) in self.declared

    def spelt(self, name: str) -> str:
        """Return a name as it was declared, if it was."""
        return name if name in self.declared else self._by_canonical.get(canonical(name), name)

    def advice(self, name: str) -> str:
        """Say what to do about an unknown name. Another is offered only for what looks like a slip of the hand."""
        if (power := re.fullmatch("(.+?)([⁰¹²³⁴-⁹]+)", name)) and power[1] in self:
            return f"Write a power as {power[1]}**{unicodedata.normalize('NFKC', power[2])}."
        for near in difflib.get_close_matches(name, self.declared, 1, 0.75):
            same_digits = re.sub(r"\D", "", name) == re.sub(r"\D", "", near)
            if same_digits and min(len(name), len(near)) >= SHORTEST_TYPO and abs(len(name) - len(near)) <= 1:
                return f"Did you mean {near}? If not, add it to define."
        known = list(self.declared)
        return f"Add it to define. The names are {', '.join(known[:LISTED])}{', ...' if len(known) > LISTED else ''}."
