"""Describe a plan in the user's own names."""

from dataclasses import dataclass

from lifestage.planner.expr import DTYPES, Dim, is_search, volume
from lifestage.planner.plan import Nest, Plan

_REDUCTIONS = {
    "best": "maximum over",
    "sum": "sum over",
    "product": "product over",
    "maximum": "maximum over",
    "minimum": "minimum over",
    "logsum": "log-sum over",
    "envelope": "concave envelope over",
}


@dataclass(frozen=True, repr=False)
class Explanation:
    """How a model is solved. Print it, or search its text with `in`."""

    _text: str
    _seconds: float = 0.0
    _bytes: int = 0

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__

    def __contains__(self, words: str) -> bool:
        return words in self._text


def estimates_of(explanation: Explanation) -> tuple[float, int]:
    """Return the estimated seconds and bytes of a solve."""
    return explanation._seconds, explanation._bytes


def describe_plan(plan: Plan, *, is_native: bool) -> list[str]:
    """Return lines on each small step of `plan`, and on each rewrite applied or refused."""
    lines = []
    for number, nest in enumerate(plan.nests, start=1):
        lines.append(f"{number}. {nest.label}, on {describe_dims(nest.loops)}")
        inner = dict.fromkeys(
            f"{_REDUCTIONS[node.op]} {node.attr.name} ({node.attr.size:,})"
            + ", pruned" * is_search(node)
            for node in reversed(nest.nodes)
            if node.op in _REDUCTIONS
        )
        facts = [*inner, f"{nest.operations:,} operations", describe_bytes(nest_bytes(nest))]
        lines.append("   " + "; ".join(facts))
        if is_native:
            lines += [
                f"   runs on XLA: {call.function!r} uses the operation {call.name!r}, "
                "which has no native form"
                for call in nest.foreign
            ]
    for heading, applied in (("Applied:", True), ("Not applied:", False)):
        notes = [f"- {n.rewrite}: {n.detail}" for n in plan.notes if n.applied == applied]
        lines += [heading, *notes] if notes else []
    return lines


def describe_dims(dims: tuple[Dim, ...]) -> str:
    """Return words such as "income (9) x wealth (1,000)"."""
    return " x ".join(f"{dim.name} ({dim.size:,})" for dim in sorted(dims)) or "a single point"


def describe_bytes(size: float) -> str:
    """Return a size such as "72 kB"."""
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} GB"


def nest_bytes(nest: Nest) -> int:
    """Return the memory of the tables that `nest` fills."""
    return sum(volume(table.dims) * DTYPES[table.kind].itemsize for table in nest.tables)
