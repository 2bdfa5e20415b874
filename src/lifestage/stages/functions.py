"""Model functions: their definitions, and the linking of calls between them into one program."""

from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import Any, NamedTuple

from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.expressions import BUILT_INS, NUMBERS, Expression, parse
from lifestage.stages.methods import COMPILATION
from lifestage.stages.notes import FREE_TEXT, check_keys, note
from lifestage.stages.operations import Operation, Program, pruned
from lifestage.stages.references import Found, Names, UndefinedNameError, reference_in
from lifestage.stages.tree import (
    MAX_NESTING,
    Place,
    Section,
    as_tree,
    names_at,
    place_of,
    put,
    single,
    subset,
    update,
)

MAX_OPERATIONS = 20_000

# In a definition with no `expr`, any other key is an output.
_RESERVED = [
    *"expr inputs inherit methods constraint_compilation".split(),
    *COMPILATION.slots,
    *(key for name in COMPILATION.keys for key in COMPILATION.keys_of(name)),
    *FREE_TEXT,
]


class Definition(NamedTuple):
    """A function as written: its declared inputs, its results, and all its keys."""

    name: str
    inputs: tuple[str, ...]
    results: list[Expression]
    returns_dict: bool
    keys: Section


class Linked(NamedTuple):
    """A function with all calls written out: one output per result, and its inputs in order."""

    definition: Definition
    program: Program
    inputs: tuple[str, ...]

    def conjunction(self) -> Program:
        """Return the program that is true where all results are."""
        operations, (last, *others) = list(self.program.operations), self.program.outputs
        for at in others:
            operations.append(Operation("logical_and", (last, at)))
            last = len(operations) - 1
        return pruned(operations, [last])


def nameless(expression: Expression) -> Definition:
    """Return an expression as a function, in which a bare name may call another."""
    return Definition("", (), [expression], False, Section(place=expression.place))


def define(section: Section, name: str, names: Names) -> Definition:
    """Parse the function or constraint `section[name]`."""
    found = names.follow(section, name, words=False)
    if found.missing:
        raise _dead(found.place, name, found.missing)
    keys = found.value
    if not isinstance(keys, Mapping):
        keys = single("expr", keys, found.place)
    elif not isinstance(keys, Section):
        keys = as_tree(keys, place=found.place)
    outputs = [key for key in keys if key not in _RESERVED]
    if "expr" in keys:
        check_keys(keys, _RESERVED)
        results = _parse_entry(keys, "expr", name, names)
    elif outputs:
        results = [_output(keys, key, name, names) for key in outputs]
    elif keys.get("inherit"):
        raise _dead(place_of(keys, "inherit"), name, _parent_of(name, keys))
    else:
        raise found.place.error(f'`{name}` has no expression. Add one, as in `expr: "m - c"`.')
    labels = [result.name for result in results]
    if len(set(labels)) < len(labels):
        raise found.place.error(f"`{name}` names a result twice. Give each its own name.")
    inputs = tuple(dict.fromkeys(names_at(keys, "inputs")))
    return Definition(name, inputs, results, "expr" not in keys or len(results) > 1, keys)


def inherit(functions: Section, master: Section, names: Names | None = None) -> None:
    """Replace each function that names one of the `master`'s, or one beside it, by a copy.

    The name may also be that of an entry in `names`, which then names or defines the function.
    """
    own = subset(functions, functions)

    def resolved(name: str, trail: tuple[str, ...]) -> Any:
        entry, place = own[name], place_of(own, name)
        parent = _parent_of(name, entry)
        if names and parent not in master and parent not in own and names.look_up(parent):
            found = names.resolve(Found([parent], place, names))
            parent = found.missing or parent
            if isinstance(found.value, Section) or _is_formula(found.value):
                return [found.trail[0]] if isinstance(entry, str) else entry
        if parent in master:
            base = master[parent]
        elif parent in own and parent != name:
            if parent in trail or len(trail) > MAX_NESTING:
                cycle = " -> ".join((*trail[:5], name, parent))
                raise place.error(f"The functions inherit in a cycle: {cycle}. Give one an `expr`.")
            base = resolved(parent, (*trail, name))
        else:
            if parent and isinstance(entry, Section):
                note(place_of(entry, "inherit"), f"There is no function `{parent}` to inherit.")
            return entry
        merged = as_tree(base if isinstance(base, Section) else {"expr": base}, place=place)
        if isinstance(entry, Section):
            if "expr" in entry:
                merged = subset(merged, [key for key in merged if key in _RESERVED])
            update(merged, entry, [key for key in entry if key != "inherit"])
        return merged

    for name in own:
        put(functions, name, resolved(name, ()), place_of(own, name))


class Library:
    """The functions that one model can call.

    Args:
        functions: Where to look for a function, nearest first.
        names: The scopes of references.
        constants: The names of the parameters and settings.
        states: Names that are inputs, even where a parameter has the same name.
    """

    def __init__(
        self,
        functions: Iterable[Section],
        names: Names,
        constants: Collection[str],
        states: Collection[str],
    ) -> None:
        self.holders = {name: held for held in reversed(list(functions)) for name in held}
        self.names = names
        self.constants = constants
        self.states = states
        self._definitions: dict[str, Definition] = {}
        self._inputs: dict[str, tuple[str, ...]] = {}
        self._open: list[str] = []

    def definition(self, name: str) -> Definition:
        """Return a function as written."""
        if name not in self._definitions:
            self._definitions[name] = define(self.holders[name], name, self.names)
        return self._definitions[name]

    def callee(self, name: str) -> tuple[Definition, int | None] | None:
        """Return what a call of `name` means: a function, and which of its outputs if just one."""
        if name in self.holders:
            return self.definition(name), None
        for owner in self.holders:
            if name.startswith(owner + "_"):
                definition = self.definition(owner)
                outputs = [f"{owner}_{result.name}" for result in definition.results]
                if name in outputs:
                    return definition, outputs.index(name)
        return None

    def inputs_of(self, definition: Definition, place: Place) -> tuple[str, ...]:
        """Return the inputs of a function that is called at `place`, in order."""
        name = definition.name
        if name not in self._inputs:
            if name in self._open:
                cycle = " -> ".join([*self._open[self._open.index(name) :], name])
                raise place.error(f"The functions call each other in a cycle: {cycle}. Break it.")
            if len(self._open) >= MAX_NESTING:
                raise place.error(f"Calls are nested more than {MAX_NESTING} deep. Merge some.")
            self._open.append(name)
            try:
                self._inputs[name] = self.link(definition, None).inputs
            finally:
                self._open.pop()
        return self._inputs[name]

    def link(self, definition: Definition, variables: Collection[str] | None) -> Linked:
        """Write out a function's calls.

        Args:
            definition: The function.
            variables: The names that the caller supplies, which hide parameters. If None, they
                are the declared inputs and the states.
        """
        given = {*definition.inputs, *self.states} if variables is None else set(variables)
        linker = _Linker(self, given, definition, calls_bare_names=variables is not None)
        outputs = linker.body(definition, [_Frame({}, None)])
        program = pruned(linker.operations, outputs)
        inputs = dict.fromkeys(
            (*definition.inputs, *Program(tuple(linker.operations), ()).names("variable"))
        )
        return Linked(definition, program, tuple(inputs))


class _Frame(NamedTuple):
    """One call: the position of each name that has a value, and the inputs that it may take."""

    values: dict[str, int]
    inputs: Collection[str] | None


class _Linker:
    def __init__(
        self, library: Library, variables: set[str], top: Definition, *, calls_bare_names: bool
    ) -> None:
        self.library = library
        self.variables = variables
        self.top = top
        self.calls_bare_names = calls_bare_names
        self.operations: list[Operation] = []
        self.positions: dict[tuple[Operation, type], int] = {}
        self.n_terms = 0

    def body(self, definition: Definition, frames: list[_Frame]) -> list[int]:
        outputs = []
        for result in definition.results:
            self.n_terms += len(result.terms)
            if self.n_terms > MAX_OPERATIONS or len(frames) > MAX_NESTING:
                raise place_of(self.top.keys).error(
                    f"With its calls written out, this passes the limit of {MAX_OPERATIONS:,} "
                    f"operations or {MAX_NESTING} nested calls. Simplify it."
                )
            done: list[int] = []
            for term in result.terms:
                done.append(self.term(term, [done[at] for at in term.args], frames, result))
            outputs.append(done[-1])
            if result.name:
                frames[-1].values[result.name] = done[-1]
        return outputs

    def term(
        self, term: Operation, args: list[int], frames: list[_Frame], source: Expression
    ) -> int:
        if term.name == "name":
            return self.name(term.leaf, frames, source)
        if term.name == "call" and (callee := self.library.callee(term.leaf[0])):
            return self.call(*callee, term, args, frames, source)
        if term.name in ("call", "built-in"):
            return self.built_in(term, args, source)
        return self.emit(term.name, *args, leaf=term.leaf)

    def name(self, name: str, frames: list[_Frame], source: Expression) -> int:
        # An input that a call leaves out is taken from the caller.
        is_input = True
        for frame in reversed(frames):
            if name in frame.values:
                return frame.values[name]
            if not (is_input := frame.inputs is None or name in frame.inputs):
                break
        if is_input and name in self.variables:
            return self.emit("variable", leaf=name)
        if name in self.library.constants:
            return self.emit("constant", leaf=name)
        if name in NUMBERS:
            return self.emit("number", leaf=NUMBERS[name])
        if self.calls_bare_names and self.top.name == "" and name in self.library.holders:
            inner = self.library.definition(name)
            if name not in self.library.inputs_of(inner, source.place):
                term = Operation("call", leaf=(name, ()))
                return self.call(inner, None, term, [], frames[:1], source)
        return self.emit("variable", leaf=name)

    def call(
        self,
        callee: Definition,
        output: int | None,
        term: Operation,
        args: list[int],
        frames: list[_Frame],
        source: Expression,
    ) -> int:
        called, keywords = term.leaf
        inputs = self.library.inputs_of(callee, source.place)
        if output is None and len(callee.results) > 1:
            raise source.place.error(
                f"`{callee.name}` has several outputs. Call one of them, as in "
                f"`{callee.name}_{callee.results[0].name}(...)`."
            )
        n_positional = len(args) - len(keywords)
        given = [*inputs[:n_positional], *keywords]
        if n_positional > len(inputs) or len(set(given)) < len(given):
            raise source.place.error(
                f"`{called}` takes the inputs {list(inputs)}, but is given too many, or one "
                "twice. Give each once."
            )
        values = {name: at for name, at in zip(given, args, strict=True) if name in inputs}
        for name in given:
            used = (term.leaf for result in callee.results for term in result.terms)
            if name not in inputs and name in self.library.constants and name in used:
                text = (
                    f"`{name}=` is ignored: it is a parameter, and not in `{callee.name}.inputs`."
                )
                note(source.place, text)
        return self.body(callee, [*frames, _Frame(values, inputs)])[output or 0]

    def built_in(self, term: Operation, args: list[int], source: Expression) -> int:
        name, keywords = term.leaf
        if name not in BUILT_INS and name in self.library.constants:
            raise source.place.error(
                f"`{name}` is called, but is no function. To multiply, write `{name}*(...)`."
            )
        if name not in BUILT_INS:
            raise source.place.error(
                f"`{name}` is called, but is no function of the model and no built-in."
                f"{did_you_mean(name, [*self.library.holders, *BUILT_INS])} Define it under "
                f"`functions`, or use one of {', '.join(BUILT_INS)}."
            )
        operation, n_args = BUILT_INS[name]
        if keywords or (len(args) != n_args if n_args else len(args) < 2):
            raise source.place.error(
                f"`{name}` takes {n_args or 'two or more'} argument(s) and no keywords, but not so "
                f"in {source.text[:80]!r}. Correct the call; a decimal comma also splits a number."
            )
        if operation == "clip":
            return self.emit("minimum", self.emit("maximum", *args[:2]), args[2])
        if n_args is None:
            return reduce(lambda first, second: self.emit(operation, first, second), args)
        return self.emit(operation, *args)

    def emit(self, name: str, *args: int, leaf: Any = None) -> int:
        operation = Operation(name, args, leaf)
        position = self.positions.setdefault((operation, type(leaf)), len(self.operations))
        if position == len(self.operations):
            self.operations.append(operation)
        return position


def _parse_entry(keys: Section, key: str, name: str, names: Names) -> list[Expression]:
    found = names.follow(keys, key, words=False)
    if found.missing:
        raise _dead(found.place, name, found.missing)
    return parse(found.value, place_of(keys, key))


def _output(keys: Section, key: str, name: str, names: Names) -> Expression:
    place = place_of(keys, key)
    if near := get_close_matches(
        key.lower(), ("expr", "inputs", "compilation", "description"), 1, 0.75
    ):
        note(place, f"`{key}` is taken as an output of `{name}`. Did you mean {near[0]!r}?")
    results = _parse_entry(keys, key, name, names)
    if len(results) > 1 or not key.isidentifier():
        raise place.error("An output is one name with one expression. Give each its own line.")
    return results[0]._replace(name=key)


def _parent_of(name: str, entry: Any) -> str:
    """Return the function that an entry would copy, or an empty name."""
    parent = entry.get("inherit") if isinstance(entry, Section) else entry
    if parent is True and isinstance(entry, Section):
        return name
    return reference_in(parent, words=True) or ""


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and not reference_in(value, words=True)


def _dead(place: Place, name: str, missing: str) -> UndefinedNameError:
    return UndefinedNameError(
        f"{place}: `{name}` refers to `{missing}`, which is not defined. Define it in the master, "
        "or give an `expr` here."
    )
