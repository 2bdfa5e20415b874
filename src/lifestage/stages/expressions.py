"""The parser of expressions. It knows a fixed grammar, and hands no text to Python."""

import math
import re
import unicodedata
from reprlib import repr as brief
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.stages.operations import COMPARISONS, Operation, apply
from lifestage.stages.tree import MAX_NESTING, MINUS_SIGNS, Place

MAX_CHARACTERS = 10_000

# The NumPy function of each built-in, and its number of arguments. None means two or more.
BUILT_INS: dict[str, tuple[str, int | None]] = {
    **{name: (name, 1) for name in "exp log log1p sqrt abs sin cos tanh floor ceil".split()},
    "min": ("minimum", None),
    "max": ("maximum", None),
    "minimum": ("minimum", 2),
    "maximum": ("maximum", 2),
    "where": ("where", 3),
    "clip": ("clip", 3),
}
NUMBERS = {"pi": math.pi, "inf": math.inf}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_INFIX = {
    "or": (_OR, "logical_or"),
    "and": (_AND, "logical_and"),
    **{s: (_COMPARISON, n) for s, n in zip("< <= > >= == !=".split(), COMPARISONS, strict=True)},
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "//": (_PRODUCT, "floor_divide"),
    "%": (_PRODUCT, "remainder"),
    "**": (_POWER, "power"),
    "^": (_POWER, "power"),
}
_FOLDED = {"negative", *(name for level, name in _INFIX.values() if level >= _SUM)}
_KEYWORDS = ("and", "or", "not", "if", "else")
NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|//|[<>=!]=|\S"
)
_NEXT_LINE = re.compile(rf"\s*{NAME}\s*=(?!=)")
_ATTRIBUTES = "Attribute access is not allowed; only built-in functions may follow `np.` or `math.`"
_HINTS = {
    ".": _ATTRIBUTES,
    "=": "To compare, write `==`; to name several results, separate them with `;`",
    **dict.fromkeys("\u2018\u2019\u201c\u201d", "Replace the curly quotes by straight ones"),
    "&": "Write `and`",
    "|": "Write `or`",
    "~": "Write `not`",
    '"': "Text is not allowed in an expression; use numbers and names",
    "'": "Text is not allowed in an expression, and next period's state takes no prime",
}


class Expression(NamedTuple):
    """One result: its name if it has one, the terms of which it is the last, and its source.

    Until it is linked, a term may also be a "name", a "call" or a "built-in" (a call after `np.`).
    The leaf of a call is the function's name, and the names of its last arguments.
    """

    name: str | None
    terms: tuple[Operation, ...]
    text: str
    place: Place


def parse(text: Any, place: Place) -> list[Expression]:
    """Return the results of `x + 1`, `m = x + 1` or `a = x; b = a + 1`, or of a number."""
    if isinstance(text, int | float | np.number):
        return [Expression(None, (Operation("number", leaf=_literal(text)),), str(text), place)]
    if not isinstance(text, str) or not text.strip():
        raise place.error(f'This must be an expression, not {brief(text)}. Write one as "m - c".')
    if len(text) > MAX_CHARACTERS:
        raise place.error(
            f"The expression is too long: the limit is {MAX_CHARACTERS:,} characters. Split it "
            "into functions that call each other."
        )
    return _Parser(text, place).results()


class _Parser:
    """Precedence climbing. Each method adds terms, and returns the position of its result."""

    def __init__(self, text: str, place: Place) -> None:
        self.text = unicodedata.normalize("NFC", text).translate(MINUS_SIGNS).strip()
        self.place = place
        self.tokens = _tokens(self.text)
        self.at = 0
        self.depth = 0
        self.terms: list[Operation] = []

    def results(self) -> list[Expression]:
        results = []
        while self.peek():
            name = self.keyword()
            self.terms = []
            self.conditional()
            results.append(Expression(name, tuple(self.terms), self.text, self.place))
            if self.peek() and not self.accept(";"):
                raise self.unexpected()
        if len(results) > 1 and any(result.name is None for result in results):
            raise self.error("Several results each need a name, as in `a = m - c; b = 2*a`")
        return results

    def conditional(self) -> int:
        first = self.infix(_OR)
        if not self.accept("if"):
            return first
        condition = self.infix(_OR)
        self.expect("else")
        self.descend()
        other = self.conditional()
        self.depth -= 1
        return self.add("where", condition, first, other)

    def infix(self, weakest: int) -> int:
        self.descend()
        left, compared = self.prefix(weakest), None
        while self.peek() in _INFIX and _INFIX[self.peek()][0] >= weakest:
            level, name = _INFIX[self.take()]
            right = self.infix(_SIGN if level == _POWER else level + 1)
            if level == _COMPARISON and compared is not None:
                left = self.add("logical_and", left, self.add(name, compared, right))
            else:
                left = self.add(name, left, right)
            compared = right if level == _COMPARISON else None
        self.depth -= 1
        return left

    def prefix(self, weakest: int) -> int:
        if weakest <= _NOT and self.accept("not"):
            return self.add("logical_not", self.infix(_NOT))
        if self.accept("-"):
            return self.add("negative", self.infix(_SIGN))
        if self.accept("+"):
            return self.infix(_SIGN)
        if self.accept("("):
            inside = self.conditional()
            self.expect(")")
            return inside
        if re.match(r"\.?[0-9]", self.peek()):
            return self.number(float(self.take()), self.tokens[self.at - 1])
        if not _is_name(self.peek()):
            raise self.unexpected()
        return self.named(self.take())

    def named(self, name: str) -> int:
        if name in ("np", "math", "numpy") and self.accept("."):
            module, name = name, self.take()
            if name in NUMBERS:
                return self.leaf(Operation("number", leaf=NUMBERS[name]))
            if name not in BUILT_INS or self.peek() != "(":
                raise self.error(
                    f"`{module}.{name}` is not allowed. The built-in functions are "
                    + ", ".join(BUILT_INS)
                )
            return self.call("built-in", name)
        if name.startswith("__"):
            raise self.error(f"`{name}` is not allowed. Start a name with a letter")
        if self.peek() == "(":
            return self.call("call", name)
        if name in ("True", "False"):
            return self.leaf(Operation("number", leaf=name == "True"))
        table, indices = self.leaf(Operation("name", leaf=name)), []
        while self.accept("["):
            indices.append(self.conditional())
            while self.accept(","):
                indices.append(self.conditional())
            self.expect("]")
        return self.add("index", table, *indices) if indices else table

    def call(self, kind: str, name: str) -> int:
        self.expect("(")
        args: list[int] = []
        keywords: list[str] = []
        while not self.accept(")"):
            keyword = self.keyword()
            if keyword in keywords or (keywords and not keyword):
                raise self.error(f"In the call of `{name}`, give each keyword once, and last")
            keywords += [keyword] if keyword else []
            args.append(self.conditional())
            if self.peek() != ")":
                self.expect(",")
        return self.leaf(Operation(kind, tuple(args), (name, tuple(keywords))))

    def add(self, name: str, *args: int) -> int:
        operands = [self.terms[arg] for arg in args]
        if name not in _FOLDED or any(term.name != "number" for term in operands):
            return self.leaf(Operation(name, args))
        numbers = [float(term.leaf) for term in operands]
        with np.errstate(all="ignore"):
            result = float(apply(np, name, *numbers))
        if name == "power" and numbers[0] and all(map(math.isfinite, numbers)):
            return self.number(result, f"The constant power {numbers[0]:g}**{numbers[1]:g}")
        return self.leaf(Operation("number", leaf=_literal(result)))

    def number(self, value: float, what: str) -> int:
        if math.isinf(value):
            raise self.error(f"{what} is too large: the limit is 1.8e308. Use a smaller number")
        return self.leaf(Operation("number", leaf=_literal(value)))

    def leaf(self, term: Operation) -> int:
        self.terms.append(term)
        return len(self.terms) - 1

    def descend(self) -> None:
        self.depth += 1
        if self.depth > 2 * MAX_NESTING:
            raise self.error(
                f"The expression is nested too deeply: the limit is {2 * MAX_NESTING} levels. "
                "Split it into named results"
            )

    def keyword(self) -> str | None:
        """Take `name =` if that comes next, and return the name."""
        if not (_is_name(self.peek()) and self.peek(1) == "="):
            return None
        self.at += 2
        return self.tokens[self.at - 2]

    def peek(self, ahead: int = 0) -> str:
        at = self.at + ahead
        return self.tokens[at] if 0 <= at < len(self.tokens) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def accept(self, token: str) -> bool:
        found = self.peek() == token
        self.at += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(f"Add the missing `{token}`")

    def unexpected(self, remedy: str = "Complete it") -> ModelFileError:
        before, token = self.peek(-1), self.peek()
        if not token:
            return self.error(f"The expression ends too early. {remedy}")
        if token == "," and before[-1:].isdigit() and self.peek(1)[:1].isdigit():
            return self.error(f"{before},{self.peek(1)} has a decimal comma. Write a decimal point")
        hint = (
            "Use only numbers, names, arithmetic, comparisons, `x if c else y` and function calls"
        )
        if (token[0].isalnum() or token == "(") and before[-1:] in tuple("0123456789)"):
            hint = "To multiply, write `*`"
        after = f" after `{before}`" if before else ""
        shown = token + self.peek(1) if token == "." else token
        return self.error(f"`{shown}` is not allowed{after}. {_HINTS.get(token, hint)}")

    def error(self, message: str) -> ModelFileError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return self.place.error(f"{message}. The expression is {shown!r}.")


def _tokens(text: str) -> list[str]:
    """Split `text`. Outside brackets, a line that starts with `name =` starts a new result."""
    tokens: list[str] = []
    depth = 0
    for line in text.split("\n"):
        if tokens and tokens[-1] != ";" and not depth and _NEXT_LINE.match(line):
            tokens.append(";")
        found = _TOKEN.findall(line.partition("#")[0])
        depth += found.count("(") - found.count(")")
        tokens += found
    return tokens or [";"]


def _is_name(token: str) -> bool:
    return token.isidentifier() and token not in _KEYWORDS


def _literal(value: Any) -> int | float:
    """Return small whole numbers as integers, which keep codes whole and make powers cheap."""
    number = float(value) if abs(value) < 1e308 or isinstance(value, float) else math.inf
    return int(number) if abs(number) <= 1000 and number.is_integer() else number
