"""Find each function's parameters in `params`, at whichever of the four levels they are given."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifestage.exceptions import GridInitializationError, InvalidNameError, InvalidParamsError
from lifestage.regimes.mistakes import joint, listed, raise_together, shown
from lifestage.regimes.outline import Outline, Rule
from lifestage.regimes.series import Consumer
from lifestage.regimes.signatures import NO_ANNOTATION, required
from lifestage.regimes.values import UnfitValueError, as_points, converted, has_series
from lifestage.results.log import Log
from lifestage.spaces.ages import AgeGrid
from lifestage.spaces.arguments import is_traced, model_params
from lifestage.spaces.by_age import ByAge, is_pandas
from lifestage.spaces.grids import Grid, nodes_of
from lifestage.spaces.joint import key_of
from lifestage.spaces.nested import Keys, leaves, put, unflattened
from lifestage.spaces.processes import Process, checked_arguments, shape_of
from lifestage.spaces.spelling import AS_ARGUMENT, did_you_mean

_AGGREGATOR_KEYS = ("H", "koopmans_aggregator")
# Admissible arguments of any process, for a plan made without parameters.
_PLACEHOLDERS = {"rho": 0.5, "p1": 0.5, "start": 0.0}


def symbol_of(*path: str | None) -> str:
    """Return the input that holds the parameter at `[regime][target][function][name]`."""
    return ".".join(filter(None, path))


def grid_arguments(grid: Grid) -> tuple[str, ...]:
    """Return the parameters that a grid or process takes at run time."""
    if isinstance(grid, Process):
        return grid.params_to_pass_at_runtime
    return ("points",) if nodes_of(grid) is None else ()


def brackets(path: Keys) -> str:
    """Return words such as "['alive']['utility']"."""
    return "".join(f"[{key!r}]" for key in path)


def lacking_hint(name: str, regime: str, declared: Mapping[str, Collection[str]]) -> str:
    """Return advice for a missing parameter that other regimes declare as something else."""
    owners = [other for other, names in declared.items() if other != regime and name in names]
    if not owners or name in declared[regime]:
        return ""
    return (
        f" It is a state, action or function in {listed(owners)}, but not in {regime!r}. If that "
        "is meant, declare it there too; a function such as `lambda: 0` can stand in."
    )


@dataclass(eq=False)
class Slot:
    """One parameter of one function, grid or set of taste shocks.

    Attributes:
        path: Its place in the template: regime, target if any, key, name.
        annotation: What the template shows.
        rules: The variants of the function that take it.
        grid: The grid or process that takes it.
        required: Whether some variant has no default for it.
    """

    path: Keys
    annotation: str
    rules: list[Rule] = field(default_factory=list)
    grid: Grid | None = None
    required: bool = True

    def __post_init__(self) -> None:
        self.symbol = symbol_of(*self.path)

    def levels(self) -> Iterator[Keys]:
        """Yield each place in `params` that can give it a value."""
        regime, *target, key, name = self.path
        yield from ((name,), (regime, name))
        for alias in _AGGREGATOR_KEYS if key in _AGGREGATOR_KEYS else (key,):
            yield regime, alias, name
        if target:
            yield self.path


class Parameters:
    """The parameters of a model.

    Attributes:
        fixed: The values from `fixed_params`, by symbol.
        free: The slots that `params` fills.
    """

    def __init__(
        self,
        outlines: Mapping[str, Outline],
        names: tuple[str, ...],
        ages: AgeGrid,
        fixed_params: Any,
    ) -> None:
        self._outlines, self._ages = outlines, ages
        self._by_id = {name: outlines[name] for name in names}
        self._slots = [slot for outline in outlines.values() for slot in _slots(outline, True)]
        # What is pruned or ignored needs no parameters, but one dict may serve several models.
        idle = [slot for outline in outlines.values() for slot in _slots(outline, False)]
        self._served: dict[Keys, list[Slot]] = {path: [] for x in idle for path in x.levels()}
        for slot in self._slots:
            for path in slot.levels():
                self._served.setdefault(path, []).append(slot)
        self.fixed: dict[str, Any] = {}
        self._warnings: set[str] = set()
        fixed: dict[str, Any] = {}
        mistakes = list(self._read(fixed_params, "fixed_params", fixed, None))
        if traced := [symbol for symbol, value in fixed.items() if is_traced(value)]:
            error = InvalidParamsError(
                f"`fixed_params` has a value for {traced[0]} that JAX is tracing. Build the model "
                "without it, and pass it in `params`."
            )
            mistakes.append(error)
        raise_together(mistakes)
        self.fixed = fixed
        self.free = [slot for slot in self._slots if slot.symbol not in self.fixed]

    def template(self) -> dict[str, Any]:
        """Return fresh nested dicts with an annotation for each free parameter."""
        template: dict[str, Any] = {name: {} for name in self._outlines}
        for name, outline in () if self.fixed else self._outlines.items():
            for rule in outline.live:
                put(template, tuple(filter(None, (name, rule.target, rule.key))), {})
            if outline.aggregator_key != "H" or outline.certainty_equivalent is not None:
                template[name]["certainty_equivalent"] = {}
        for slot in self.free:
            put(template, slot.path, slot.annotation)
        return template

    def bind(self, params: Any, log_level: str | None = "off") -> dict[str, Any]:
        """Return every parameter's value by symbol; None stands for the function's own default."""
        values = dict(self.fixed)
        mistakes = list(self._read(model_params(params), "params", values, log_level))
        missing: dict[str, list[Slot]] = {}
        for slot in self.free:
            if slot.symbol not in values:
                values[slot.symbol] = None
                if slot.required:
                    missing.setdefault(slot.path[-1], []).append(slot)
        raise_together([*mistakes, *(self._missing(*each) for each in missing.items())])
        return values

    def placeholders(self, *, as_probabilities: bool) -> dict[str, Any]:
        """Return values of a plausible type and shape by symbol; see `Consumer.likely_shape`."""
        values = dict(self.fixed)
        for slot in self.free:
            name = slot.path[-1]
            if not slot.required:
                values[slot.symbol] = None
            elif isinstance(slot.grid, Process):
                values[slot.symbol] = np.float64(_PLACEHOLDERS.get(name, 1.0))
                if name == "covariance":
                    values[slot.symbol] = np.eye(shape_of(slot.grid, name)[0])
            elif slot.grid is not None:
                values[slot.symbol] = 1.0 + np.arange(slot.grid.n_points)  # type: ignore[attr-defined]
            else:
                is_int = slot.annotation == "int" or "Int" in slot.annotation
                shape = self._consumer(slot).likely_shape(as_probabilities=as_probabilities)
                values[slot.symbol] = np.ones(shape, np.int64 if is_int else np.float64)[()]
        return values

    def flat(self, values: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """Return the given values as `[regime]["function__name"]`, a law's once per target."""
        flat: dict[str, dict[str, Any]] = {name: {} for name in self._outlines}
        for slot in self._slots:
            if (value := values[slot.symbol]) is None:
                continue
            regime, *rest = slot.path
            prefixes = [""]
            if slot.rules and (law := slot.rules[0]).role == "law" and law.target is None:
                targets = self._outlines[regime].reachable
                prefixes = [f"{to}__" for to in targets if law.state in self._outlines[to].states]
            if isinstance(value, ByAge):
                value = value.table(self._ages, slot.symbol)
            if getattr(value, "dtype", None) == np.int64:
                value = value.astype(np.int32)
            for prefix in prefixes or [""]:
                flat[regime][prefix + "__".join(rest)] = value
        return flat

    def _read(
        self, params: Any, what: str, values: dict[str, Any], log_level: str | None
    ) -> Iterator[Exception]:
        """Put what `params` gives each symbol into `values`, and yield the mistakes."""
        if not isinstance(params, Mapping):
            raise InvalidParamsError(
                f"`{what}` must be a dict, not {shown(params)}. `model.get_params_template()` "
                "shows its layout."
            )
        origins: dict[Slot, Keys] = {}
        for path, given in leaves(unflattened(params)):
            where = what + brackets(path)
            if path not in self._served:
                is_joined = path not in dict(leaves(params))
                named = (InvalidNameError,) if is_joined else ()
                yield joint(InvalidParamsError, *named)(self._unknown(what, path))
                continue
            slots = [slot for slot in self._served[path] if slot.symbol not in self.fixed]
            if self._served[path] and not slots:
                yield InvalidParamsError(
                    f"{where} is already set by the model's `fixed_params`. Leave it out, or "
                    "build the model without fixing it."
                )
            value, depends_on_slot = None, has_series(given)
            for slot in slots:
                if origins.setdefault(slot, path) != path:
                    yield InvalidNameError(
                        f"The parameter {path[-1]!r} is given at two levels, {where} and "
                        f"{what}{brackets(origins[slot])}. One level never overrides another: "
                        "keep one, or give it separately to each function."
                    )
                consumer = self._consumer(slot, log_level)
                try:
                    if isinstance(slot.grid, Process) and is_pandas(given, "Series"):
                        values[slot.symbol] = _by_age(slot.grid, path[-1], given)
                        continue
                    if value is None or depends_on_slot:
                        is_points = slot.grid is not None and isinstance(given, Sequence)
                        value = converted(as_points(given) if is_points else given, consumer)
                    values[slot.symbol] = _checked(slot, value, given)
                    if log_level != "off":
                        consumer.warn_about(value)
                except UnfitValueError as error:
                    values[slot.symbol] = None
                    yield error.kind(f"{where}{error}")

    def _consumer(self, slot: Slot, log_level: str | None = "off") -> Consumer:
        def warn(message: str) -> None:
            # Once per model, since an estimation solves it many times.
            if log_level != "off" and message not in self._warnings:
                self._warnings.add(message)
                Log(log_level).warning(message)

        regime, *_, name = slot.path
        return Consumer(self._by_id, self._ages, self._outlines[regime], slot.rules, name, warn)

    def _missing(self, name: str, slots: list[Slot]) -> Exception:
        hint = self._meant(name, slots[0].path[0]) if slots[0].rules else ""
        return InvalidParamsError(
            f"The parameter {name!r} is missing for "
            f"{', '.join(brackets(slot.path[:-1]) for slot in slots)}. Give it there or at a "
            f"level above, such as params[{name!r}].{hint}"
        )

    def _meant(self, name: str, regime: str) -> str:
        """Return what else a function's argument may stand for than a parameter."""
        names = {x: [*o.variables, *o.slots["functions"]] for x, o in self._outlines.items()}
        known = [*names[regime], "age", "period", "E_next_V"]
        if hint := lacking_hint(name, regime, names) or did_you_mean(name, known, AS_ARGUMENT):
            return hint
        if name in ("params", "parameters", "par", "p"):
            return " If it stands for all parameters, take each as an argument of its own instead."
        meant = [
            x for x in self._outlines[regime].variables if x.startswith(name) and len(name) <= 2
        ]
        return f" {AS_ARGUMENT} {meant[0]!r}? Names must match." if meant else ""

    def _unknown(self, what: str, path: Keys) -> str:
        """Return why nothing takes the entry at `path`, and what was probably meant."""
        start = f"{what}{brackets(path)} is unknown."
        for depth, key in enumerate(path):
            level = [known for known in self._served if known[:depth] == path[:depth]]
            below = [known for known in level if known[depth : depth + 1] == (key,)]
            if not below:
                break
            if depth + 1 < len(path) and below == [path[: depth + 1]]:
                return (
                    f"{what}{brackets(below[0])} is a parameter, but a dict counts as a level. "
                    "Wrap it in lifestage.params.as_leaf(...), and read it as `.data`."
                )
        else:
            return (
                f"{start} It is a level: give a dict of {listed(sorted({k[-1] for k in below}))}."
            )
        homes = [brackets(slot.path[:-1]) for slot in self._slots if slot.path[-1] == path[-1]]
        options = {known[depth] for known in level if len(known) > depth}
        hint = did_you_mean(key, sorted(options)) if key not in self._outlines else ""
        if homes:
            return f"{start}{hint} The parameter {path[-1]!r} belongs to {', '.join(homes)}."
        return f"{start}{hint} No function takes it; `model.get_params_template()` lists what does."


def _slots(outline: Outline, live: bool) -> list[Slot]:
    """Return the slots of a regime that are in use, or the others."""
    slots: dict[Keys, Slot] = {}
    for rule in outline.live if live else set(outline.rules) - set(outline.live):
        for name in rule.parameters:
            path = tuple(filter(None, (outline.name, rule.target, rule.key, name)))
            slot = slots.setdefault(path, Slot(path, NO_ANNOTATION, required=False))
            slot.rules.append(rule)
            slot.required |= name in required(rule.arguments)
            if slot.annotation == NO_ANNOTATION:
                slot.annotation = rule.arguments[name].annotation
    for variable, grid in (outline.variables if live else outline.pruned_grids).items():
        for name in grid_arguments(grid):
            rank = len(shape_of(grid, name)) if isinstance(grid, Process) else 1
            path = outline.name, key_of(variable, grid), name
            slots[path] = Slot(path, f"Float{rank}D" if rank else "float", grid=grid)
    found = list(slots.values())
    if outline.regime.taste_shocks is not None:
        # The scale within a nest of one option has no effect.
        names = [name for name, options in outline.nests().items() if (len(options) > 1) == live]
        found += [
            Slot((outline.name, "taste_shocks", x), "float") for x in ["scale"] * live + names
        ]
    return sorted(found, key=lambda slot: slot.path[-1])


def _by_age(process: Process, name: str, series: Any) -> ByAge:
    try:
        return checked_arguments(process, {name: series})[name]
    except GridInitializationError as error:
        raise UnfitValueError(f": {error}") from None


def _checked(slot: Slot, value: Any, given: Any) -> Any:
    """Return `value` unless it cannot be the scale of taste shocks that `slot` stands for."""
    if slot.rules or slot.grid is not None:
        return value
    if isinstance(value, np.int64 | np.float64) and 0 < value < np.inf:
        return np.float64(value)
    if is_traced(value) and np.shape(value) == ():
        return value.astype(np.float64)
    raise UnfitValueError(
        f" is {shown(given)}, but the scale of taste shocks must be one positive, finite number. "
        "For a plain maximum, remove `taste_shocks` from the regime."
    )
