"""Check the form of each slot of a regime or model, without looking at the other regimes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lifestage.regimes.declarations import (
    AgeSpecializedFunction,
    AgeSpecializedGrid,
    ExtremeValueTasteShocks,
    Identity,
    MarkovTransition,
    Phased,
    is_function,
    sides,
)
from lifestage.regimes.mistakes import shown
from lifestage.regimes.preferences import CertaintyEquivalent
from lifestage.solvers.interface import Solver
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.grids import Grid
from lifestage.spaces.processes import Process

# The slots that map names to entries. A Model has them too.
SLOTS = (
    "states",
    "state_transitions",
    "actions",
    "functions",
    "constraints",
    "derived_categoricals",
)


def malformed(fields: Mapping[str, Any]) -> Iterator[str]:
    """Yield a message for each ill-formed field of a Regime, or such argument of a Model."""
    for field, value in fields.items():
        if field in SLOTS:
            yield from _malformed_slot(field, value)
        elif field == "transition":
            yield from (f"`transition` {fault}" for fault in _transition(value))
        elif not _SETTINGS[field][0](value):
            yield f"`{field}` must be {_SETTINGS[field][1]}, not {shown(value)}."


def conflicts(slots: Mapping[str, Mapping[str, Any]], *, terminal: bool) -> Iterator[str]:
    """Yield a message for each pair of well-formed entries that cannot go together."""
    if terminal and slots.get("value_scale") is not None:
        yield "A terminal regime has no next period for `value_scale` to scale. Remove it."
    for name, state in slots["states"].items():
        if not isinstance(state, Phased):
            continue
        law = slots["state_transitions"].get(name)
        if terminal:
            yield (
                f"The state {name!r} is carried (Phased), which a terminal regime cannot do. "
                "Give it a plain grid here."
            )
        if slots["functions"].get(name) is not None:
            yield f"The carried state {name!r} is named like a function. Rename one of the two."
        if not (law is None or is_function(law)):
            yield (
                f"The carried state {name!r} needs one plain deterministic function as its law, "
                f"not {shown(law)}."
            )
    for name, entry in {**slots["functions"], **slots["constraints"]}.items():
        if terminal and any(isinstance(x, AgeSpecializedFunction) for x in sides(entry).values()):
            yield (
                f"{name!r} is an AgeSpecializedFunction, which a terminal regime cannot have. "
                "Use a plain function that takes `age`."
            )


def _malformed_slot(slot: str, entries: Any) -> Iterator[str]:
    if not isinstance(entries, Mapping):
        yield f"`{slot}` must be a dict by name, not {shown(entries)}."
        return
    for name, entry in entries.items():
        where = f"`{slot}[{name!r}]`"
        if not isinstance(name, str) or not name:
            yield f"The keys of `{slot}` must be names, not {shown(name)}."
        elif "__" in name:
            yield f"{where} has '__' in its name, which is reserved as a separator. Rename it."
        elif name.startswith("next_") and slot != "derived_categoricals":
            yield (
                f"{where} starts with 'next_', which is reserved for next period's states. "
                f"Rename it or, for a law, write `state_transitions={{{name[5:]!r}: ...}}`."
            )
        elif isinstance(entry, Phased) and slot not in _PHASED_SLOTS:
            yield (
                f"{where} cannot be Phased: it is the same in both phases. Only `functions`, "
                "`states`, `state_transitions` and `transition` can differ."
            )
        elif entry is not None:
            yield from (f"{where} {fault}" for fault in _ENTRIES[slot](name, entry))


def _state(_: str, entry: Any) -> Iterator[str]:
    if not isinstance(entry, Phased):
        if not isinstance(entry, Grid | AgeSpecializedGrid):
            yield f"must be a grid or a process, not {_not_a_grid(entry)}"
    elif not (is_function(entry.solve) and isinstance(entry.simulate, Grid)):
        yield (
            f"is {shown(entry)}, but the only Phased state is a carried one: "
            "Phased(solve=function, simulate=grid)."
        )
    elif isinstance(entry.simulate, Process):
        yield "is carried, so it follows a deterministic law and cannot be a process."
    elif entry.simulate.batch_size or entry.simulate.distributed:
        yield "is carried, so it has no axis to batch or distribute. Drop that argument."


def _action(_: str, entry: Any) -> Iterator[str]:
    if isinstance(entry, Process | AgeSpecializedGrid):
        yield f"is a {type(entry).__name__}, which only a state can be. Give it a plain grid."
    elif not isinstance(entry, Grid):
        yield f"must be a grid, not {_not_a_grid(entry)}"


def _function(_: str, entry: Any) -> Iterator[str]:
    for variant in sides(entry).values():
        if not (is_function(variant) or isinstance(variant, AgeSpecializedFunction)):
            hint = f" For a constant, write `lambda: {variant}`." * isinstance(variant, int | float)
            yield f"must be a function, not {shown(variant)}.{hint}"


def _derived(_: str, entry: Any) -> Iterator[str]:
    if not isinstance(entry, DiscreteGrid):
        yield f"must be a DiscreteGrid, not {_not_a_grid(entry)}"


def _law(name: str, entry: Any) -> Iterator[str]:
    for variant in sides(entry).values():
        cells = list(variant.values()) if isinstance(variant, Mapping) else [variant]
        yield from _target_names(variant)
        for cell in cells:
            if isinstance(cell, Phased):
                yield "has Phased inside a dict. Write Phased(solve={...}, simulate={...})."
            elif not (is_function(cell) or isinstance(cell, MarkovTransition)):
                yield (
                    f"must be a function, fixed_transition({name!r}), a MarkovTransition or a "
                    f"dict of these by target regime, not {shown(cell)}."
                )
            elif isinstance(cell, Identity) and cell.state != name:
                yield f"is {cell!r}, which names another state. Write fixed_transition({name!r})."
        if len({isinstance(cell, MarkovTransition) for cell in cells}) > 1:
            yield (
                "mixes stochastic and deterministic cells. Make every cell a MarkovTransition; "
                "a certain outcome has probability 1."
            )


def _transition(entry: Any) -> Iterator[str]:
    if entry is None:
        return
    forms = set()
    for variant in sides(entry).values():
        yield from _target_names(variant)
        if isinstance(variant, Mapping):
            forms.add(f"a dict of {sorted(map(str, variant))}")
            if not variant:
                yield "is an empty dict. For a terminal regime, write transition=None."
            for target, cell in variant.items():
                if not isinstance(cell, MarkovTransition):
                    yield (
                        f"has {shown(cell)} for the target {target!r}. Each cell must be "
                        "MarkovTransition(function), with Phased only round the whole dict."
                    )
        elif is_function(variant) or isinstance(variant, MarkovTransition):
            forms.add("a function" if is_function(variant) else "a MarkovTransition")
        else:
            yield (
                "must be a function that returns a regime id, a MarkovTransition, a dict of "
                f"these by target or, outside Phased, None. It is {shown(variant)}."
            )
    if len(forms) > 1:
        yield f"is Phased between {' and '.join(sorted(forms))}. Give both sides the same form."


def _target_names(variant: Any) -> Iterator[str]:
    for target in variant if isinstance(variant, Mapping) else ():
        if not isinstance(target, str):
            yield f"has the key {shown(target)}. Name each target regime by a string."


def _not_a_grid(entry: Any) -> str:
    if hasattr(entry, "to_categorical_dtype"):
        return f"{shown(entry)}. Wrap the class in DiscreteGrid(...)."
    if isinstance(entry, list | tuple | range) or hasattr(entry, "__array__"):
        return (
            f"{shown(entry)}. Wrap numbers in IrregSpacedGrid(points=...). Labels go in a "
            "@categorical class, and that in DiscreteGrid(...)."
        )
    return f"{shown(entry)}."


_PHASED_SLOTS = ("states", "state_transitions", "functions")
_ENTRIES = {
    "states": _state,
    "state_transitions": _law,
    "actions": _action,
    "functions": _function,
    "constraints": _function,
    "derived_categoricals": _derived,
}
_SETTINGS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "active": (is_function, "a function of the age, such as `lambda age: age < 65`"),
    "regimes": (lambda x: isinstance(x, Mapping), "a dict of Regimes by name"),
    "ages": (lambda x: isinstance(x, AgeGrid | InfiniteHorizon), "an AgeGrid or InfiniteHorizon"),
    "enable_jit": (lambda x: isinstance(x, bool), "True or False"),
    "fixed_params": (lambda x: isinstance(x, Mapping), "a dict"),
    "n_subjects": (lambda x: x is None or is_integer(x), "an integer"),
    "description": (lambda x: isinstance(x, str), "a string"),
    "solver": (lambda x: isinstance(x, Solver), "a solver, such as GridSearch()"),
    "taste_shocks": (
        lambda x: isinstance(x, ExtremeValueTasteShocks | None),
        "ExtremeValueTasteShocks(), NestedTasteShocks(nests=...) or None",
    ),
    "koopmans_aggregator": (
        lambda x: x is None or all(map(is_function, sides(x).values())),
        "a function of `utility` and `CE`, such as CESAggregator()",
    ),
    "value_scale": (
        lambda x: x is None or is_function(x),
        "a function, such as `lambda growth, gamma: growth ** (1 - gamma)`",
    ),
    "certainty_equivalent": (
        lambda x: isinstance(x, CertaintyEquivalent | None),
        "a CertaintyEquivalent, such as PowerMean()",
    ),
}
