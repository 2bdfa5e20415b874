"""Tables for LaTeX. Whatever is passed as text is escaped."""

import re
from collections.abc import Iterable, Sequence
from math import isfinite

_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    # At the start of a row, these would be arguments of the line break before it.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
}


def tabular(
    head: Sequence[str],
    rows: Iterable[tuple[str, Sequence[float]]],
    foot: Sequence[str],
    digits: int,
) -> str:
    """Return a table with a label and some numbers in each row, and lines of text below them."""
    lines = [
        [" & ".join(map(_text, head))],
        [" & ".join([_text(label), *(_number(x, digits) for x in own)]) for label, own in rows],
        [rf"\multicolumn{{{len(head)}}}{{l}}{{{_text(line)}}}" for line in foot],
    ]
    parts = ("".join(f"{line} \\\\\n" for line in part) for part in lines if part)
    body = "\\hline\n".join(["", *parts, ""])
    return f"\\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}\n{body}\\end{{tabular}}\n"


def _text(text: str) -> str:
    plain = re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)
    # Two hyphens or two apostrophes would be set as one mark.
    return re.sub(r"([-'])(?=\1)", r"\1{}", "".join(_COMMANDS.get(x, x) for x in plain))


def _number(value: float, digits: int) -> str:
    if not isfinite(value):
        return "--"
    mantissa, _, exponent = f"{value:#.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 9:
        return f"${value:.0f}$"
    return f"${mantissa.rstrip('.')}" + (rf" \times 10^{{{int(exponent)}}}$" if exponent else "$")
