"""Entries of a shock that are expressions of parameters, as in `probs: ["1 - sep", sep]`."""

import re
from typing import Any

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.stages.expressions import Expression, parse
from lifestage.stages.functions import Library, nameless
from lifestage.stages.references import Found, Names, reference_in
from lifestage.stages.tree import Place, number_in

# `[sep]` within an expression, unless it is an index.
_REFERENCE = re.compile(r"(?<![\w\])])\[\s*([^\W\d]\w*)\s*\]")
# `Names` reads these itself, or knows what is wrong with them.
_NO_EXPRESSION = re.compile(r"true|false|yes|no|on|off|[\d.]+,\d+|.*%", re.IGNORECASE)


class ComputingNames(Names):
    """Scopes in which an expression may stand wherever a number is needed."""

    def is_expression(self, text: str, place: Place) -> bool:
        """Return whether text is arithmetic, and no label such as "18-24" or "low-skilled"."""
        try:
            terms = _parsed(text, place).terms
        except ModelFileError:
            return False
        known = [self.look_up(term.leaf) is not None for term in terms if term.name == "name"]
        if re.search(r"[*/+^]|\s-|\w[(\[]", text):
            return any(known) or any(term.name == "number" for term in terms)
        return "-" in text and any(known) and all(known)

    def _numbers(self, found: Found, key: str, tally: list[int], depth: int = 0) -> Any:
        text = found.value
        if (
            not isinstance(text, str)
            or reference_in(text)
            or number_in(text) is not None
            or _NO_EXPRESSION.fullmatch(text)
        ):
            return super()._numbers(found, key, tally, depth)
        expression, names = _parsed(text, found.place), found.names
        known = [x.leaf for x in expression.terms if x.name == "name" and names.look_up(x.leaf)]
        program = Library([], names, (), ()).link(nameless(expression), known).program
        values = {}
        for name in program.names("variable"):
            entry = names.resolve(found._replace(value=[name], missing=None))
            values[name] = np.array(self._numbers(entry, key, tally, depth + 1), dtype=np.float64)
        try:
            return program.run(np, values)[0]
        except IndexError as error:
            raise found.place.error(f"In {text!r}, {error}. Give fewer.") from None


def _parsed(text: str, place: Place) -> Expression:
    first, *others = parse(_REFERENCE.sub(r"\1", text), place)
    if others:
        raise place.error(f"{text!r} must be one expression. Separate entries by commas.")
    return first
