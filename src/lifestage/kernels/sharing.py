"""Let Steps of one structure share a plan and its code.

The planner sees a Step's wiring, the forms of its inputs and the traces that it asks for. So if
another Step has the same wiring under other names, and its functions give the same traces when
asked the same, then the same plan computes its results.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lifestage.kernels.alike_functions import CONSTANTS, Form, Forms
from lifestage.kernels.interface import Program
from lifestage.planner.arrays import Array
from lifestage.planner.expr import Constant, Input, kind_of
from lifestage.planner.plan import Plan
from lifestage.planner.planning import Planner
from lifestage.planner.tracing import Tracer, Types, types_of
from lifestage.problem import (
    CONTINUATION,
    SUBJECT,
    Axis,
    Chain,
    Function,
    Step,
    StepInputs,
    Tabulation,
    Target,
    position_in,
)

# The fields that no plan depends on. A Step's functions count only where they are read.
_UNPLANNED = {
    "Step": {"name", "functions", "solver"},
    "Target": {"name"},
    "Shock": {"sampler"},
    "Reader": {"table"},
    "Check": {"shown", "error"},
    "Chain": {"changing"},
}

# For each input of a plan, the symbol under which a Step has it, or else its value.
Binding = Mapping[str, str | np.ndarray]


class _Shared(NamedTuple):
    """A program, and what its plan was made of.

    Attributes:
        program: It reads the inputs under the names of the first Step.
        inputs: The number of each of those in the wiring.
        traces: The number of each function that was traced, with its arguments and its form.
    """

    program: Any
    inputs: Mapping[str, int]
    traces: Sequence[tuple[int, Types, Hashable]]


class Sharing:
    """Makes the programs of a model of many regimes, each plan once.

    Args:
        planner: Plans what is new.
        compile_plan: Makes a program of a plan, which has a method `rebound`.
        form_of: Returns all that a plan depends on of one input.
        steps: Those of the model.
    """

    def __init__(
        self,
        planner: Planner,
        compile_plan: Callable[[Plan], Program],
        form_of: Callable[[Any], Hashable],
        steps: Iterable[Step],
    ) -> None:
        self._planner, self._compile_plan, self._form_of = planner, compile_plan, form_of
        self._forms = Forms(planner.tracer, steps)
        self._shared: dict[Hashable, list[_Shared]] = {}

    def program(
        self, purpose: Callable[..., Plan], source: Step | Chain, inputs: StepInputs, *rest: Any
    ) -> Program:
        """Return the program of a method of the planner with these arguments."""
        wiring = _Wiring(source, inputs, self._form_of, checks=purpose is Planner.violations)
        alike = self._shared.setdefault((purpose, wiring.key(rest)), [])
        for shared in alike:
            if (forms := self._agreeing(wiring, shared)) is not None:
                return _bound(shared, wiring, forms)
        planner = copy(self._planner)
        recorder = planner.tracer = _Recorder(self._planner.tracer, self._forms)
        plan = purpose(planner, source, inputs, *rest)
        forms = [form for _, form in recorder.forms.values()]
        constants = _constants(forms)
        reads = (x for nest in plan.nests for x in nest.reads if isinstance(x, Input))
        read = {x.symbol for x in reads if not x.per_subject} - constants.keys()
        is_known = read <= wiring.symbols.keys() and all(
            k in wiring.funcs for k, _ in recorder.forms
        )
        if not is_known or any(nest.foreign for nest in plan.nests):
            plan = purpose(self._planner, source, inputs, *rest) if constants else plan
            return self._compile_plan(plan)
        traces = [
            (wiring.funcs[func][0], types, form.key)
            for (func, types), form in zip(recorder.forms, forms, strict=True)
        ]
        numbers = {symbol: wiring.symbols[symbol] for symbol in read}
        alike.append(_Shared(self._compile_plan(plan), numbers, traces))
        return _bound(alike[-1], wiring, forms) if constants else alike[-1].program

    def _agreeing(self, wiring: "_Wiring", shared: _Shared) -> list[Form] | None:
        """Return the forms of a Step's functions, if they are those that a plan was made of."""
        functions, forms = dict(wiring.funcs.values()), []
        with suppress(Exception):  # Planning raises it again, if this trace is needed.
            for number, types, key in shared.traces:
                forms.append(self._forms.of(functions[number], types))
                if forms[-1].key != key:
                    return None
            return forms
        return None


def rebound(buffer: Any, binding: Binding) -> Any:
    """Return what another Step has in the place of a buffer that a plan is given."""
    if not isinstance(buffer, Input) or buffer.per_subject:
        return buffer
    if isinstance(source := binding[buffer.symbol], str):
        return replace(buffer, symbol=source)
    return Constant(source, buffer.shape, buffer.kind)


class _Recorder(Tracer):
    """Notes each trace that a plan asks for, and turns the constants of its form into inputs."""

    def __init__(self, tracer: Tracer, forms: Forms) -> None:
        super().__init__()
        self._tracer, self._forms = tracer, forms
        self.forms: dict[tuple[int, Types], tuple[Function, Form]] = {}

    def apply(self, function: Function, arguments: Mapping[str, Any]) -> Any:
        if (key := (id(function.func), types := types_of(arguments))) not in self.forms:
            form = self._forms.of(function, types)
            general = self._forms.general(function, types) if form.constants else function
            self.forms[key] = general, form
        general, form = self.forms[key]
        if form.constants:
            number = list(self.forms).index(key)
            inputs = [
                Input(_symbol(number, k), 0, x.shape, kind_of(x)) for k, x in form.constants.items()
            ]
            arguments = {**arguments, CONSTANTS: [*map(Array.of, inputs)]}
        return self._tracer.apply(general, arguments)


class _Wiring:
    """Describes a Step or a chain, with a number for each symbol and each function.

    Attributes:
        symbols: Their numbers, in the order in which they were met.
        funcs: For the id of each callable, its number and a Function that holds it.
    """

    def __init__(
        self,
        source: Step | Chain,
        inputs: StepInputs,
        form_of: Callable[[Any], Hashable],
        *,
        checks: bool,
    ) -> None:
        self._source, self._inputs, self._form_of, self._checks = source, inputs, form_of, checks
        links = source.links if isinstance(source, Chain) else ()
        self._tables = {name for link in links for name in link.tables}
        self.symbols: dict[str, int] = {}
        self.funcs: dict[int, tuple[int, Function]] = {}
        self._definitions: dict[tuple[int, str], int] = {}
        self._pending: list[tuple[Function, Mapping[str, Function]]] = []

    def key(self, rest: Sequence[Any]) -> Hashable:
        """Return the description, with the kinds of any points and the symbols that are wanted."""
        scope = self._source.functions if isinstance(self._source, Step) else {}
        parts = [self._of(self._source, scope), self._of(rest, scope)]
        # Points keep their names.
        parts += [tuple(x.items()) for x in rest if isinstance(x, Mapping)]
        while self._pending:
            parts.append(self._of(*self._pending.pop()))
        changing = self._source.changing if isinstance(self._source, Chain) else ()
        for symbol in self.symbols:
            parts.append(symbol in self._inputs and self._form_of(self._inputs[symbol]))
            parts.append(symbol in changing)
        return tuple(parts)

    def _of(self, value: Any, scope: Mapping[str, Function]) -> Any:
        if isinstance(value, str):
            return self._symbol(value, scope)
        if isinstance(value, tuple | list):
            return tuple([self._of(x, scope) for x in value])
        if isinstance(value, Mapping):
            return self._of(list(value.items()), scope)
        if isinstance(value, Axis):  # Its name orders loops.
            symbols = value.name, value.points, position_in(value)
            return value.name, value.size, value.spacing, value.joint, self._of(symbols, scope)
        if not is_dataclass(value):
            return value
        if isinstance(value, Step | Tabulation):
            scope = (value if isinstance(value, Step) else value.step).functions
        parts: list[Any] = [self._of(getattr(value, x), scope) for x in self._fields(type(value))]
        if isinstance(value, Function):
            entry = self.funcs.setdefault(id(value.func), (len(self.funcs), value))
            parts += [entry[0], tuple(value.args) if type(value) is Function else None]
        elif isinstance(value, Target) and (
            value.values in self._inputs or value.values in self._tables
        ):
            parts.append(self._symbol(value.values, scope))
        return type(value), getattr(value, "kind", None), *parts

    def _fields(self, kind: type) -> Sequence[str]:
        return _planned_fields(kind, self._checks)

    def _symbol(self, name: str, scope: Mapping[str, Function]) -> Hashable:
        """Return the numbers of a symbol and of any definition. Other words stay."""
        is_defined = name in scope
        if not (is_defined or name in self._inputs or name in self._tables):
            return name
        if is_defined and (id(scope), name) not in self._definitions:
            self._definitions[id(scope), name] = len(self._definitions)
            self._pending.append((scope[name], scope))
        number = self.symbols.setdefault(name, len(self.symbols))
        return (
            number,
            self._definitions.get((id(scope), name)),
            name == CONTINUATION,
            name == SUBJECT,
        )


@cache
def _planned_fields(kind: type, checks: bool) -> list[str]:
    unplanned = (
        {"label", "func"} if issubclass(kind, Function) else _UNPLANNED.get(kind.__name__, ())
    )
    return [
        x.name for x in fields(kind) if x.name not in unplanned and (checks or x.name != "checks")
    ]


def _symbol(trace: int, position: int) -> str:
    return f"<constant {position} of trace {trace}>"


def _constants(forms: Sequence[Form]) -> dict[str, np.ndarray]:
    return {_symbol(n, k): x for n, form in enumerate(forms) for k, x in form.constants.items()}


def _bound(shared: _Shared, wiring: _Wiring, forms: Sequence[Form]) -> Program:
    """Return the program that reads the inputs and constants of another Step."""
    symbols = list(wiring.symbols)
    binding: Binding = {x: symbols[k] for x, k in shared.inputs.items()} | _constants(forms)
    return shared.program.rebound(binding)
