"""What one stage draws, chooses and maximises, from its `problem:` block and its movers."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifestage.exceptions import ModelFileError
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.functions import Formula
from lifestage.stages.notes import check_keys, note
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import Scope
from lifestage.stages.solving.block import STAGE_KEYS
from lifestage.stages.solving.exits import end_perches
from lifestage.stages.tree import (
    Place,
    Section,
    names_at,
    place_of,
    put,
    section_at,
    subset,
    transfer,
)

PERIOD = "t"


class Term(NamedTuple):
    """A formula, what messages call it, and the scope of its parameters."""

    label: str
    formula: Formula
    scope: Scope

    def at(self, variables: Mapping[str, Any]) -> Any:
        """Return the formula's value in NumPy."""
        constants = {name: self.scope.constant(name) for name in self.formula.constants}
        with np.errstate(all="ignore"):
            return self.formula.evaluate(np, {**constants, **variables})


class Draw(NamedTuple):
    """A shock on arrival, with the names for its level, its node's number, and its row's state."""

    shock: str
    levels: tuple[str, ...]
    number: str | None
    given: str | None
    place: Place


class Control(NamedTuple):
    """A choice between two `limits`, among `values`, or among the nodes of `grid`.

    With none of these, it is positive and as great as the constraints allow.
    """

    place: Place
    limits: tuple[Term, Term] | None = None
    values: tuple[float, ...] = ()
    grid: str | None = None

    @property
    def is_interval(self) -> bool:
        """Whether it may take any value between two limits."""
        return not (self.values or self.grid)

    @property
    def has_codes(self) -> bool:
        """Whether its values are 0, 1, ..."""
        return bool(self.values) and self.values == tuple(range(len(self.values)))


class Statement:
    """The Bellman equation of one stage. Each part is read, and checked, when it is first needed.

    Args:
        alias: The stage's name in the model.
        model: Its description.
        overrides: Values that replace parameters or settings.
        is_lone: Whether it is the only stage.

    Attributes:
        fixed: The parameters whose values have gone into `number`, and so into a Step's layout.
    """

    def __init__(
        self,
        alias: str,
        model: FunctionalProblem,
        overrides: Mapping[str, Any] | None,
        *,
        is_lone: bool,
    ) -> None:
        self.alias, self.model, self.is_lone = alias, model, is_lone
        self.scope = Scope(model, overrides)
        self.fixed: set[str] = set()
        self._outputs: dict[str, list[tuple[str | None, Term]]] = {}
        self._transitions: dict[tuple[str, str], Term] = {}
        block = model.problem or Section(place=model.place._replace(line=None))
        stages = section_at(block, "stages")
        file = model.place.source.path
        names = [x for x in (alias, file.stem if file else "", str(model.name)) if x in stages]
        names = names or (list(stages) if is_lone and len(stages) == 1 else [])
        own = section_at(stages, names[0]) if names else Section(place=place_of(block))
        self.keys = Section(place=place_of(own))
        for section in (block, own):
            for key in section.keys() & STAGE_KEYS:
                transfer(section, key, self.keys)
        # A parameter of that name, such as a tax rate, is what the file's functions mean by it.
        self.time = (
            [] if self.scope.has(PERIOD) or PERIOD in self.scope.library.states else [PERIOD]
        )

    def dimensions(self, perch: str) -> list[str]:
        """Return the states of a perch."""
        return self.scope.space(perch).dimensions

    @cached_property
    def draws(self) -> list[Draw]:
        """The shocks between arrival and decision."""
        place, known = place_of(self.keys, "shocks"), self.model.math.shocks
        if "shocks" not in self.keys:
            movers = [self.model.movers.get(name) for name in ("arvl_to_dcsn", "dcsn_to_arvl")]
            lists = [list(mover.math.shocks) for mover in movers if mover is not None]
            names = next(filter(None, lists), []) if lists and self.model.nested else list(known)
            listed = Section(dict.fromkeys(names), self.model.place)
        elif isinstance(self.keys["shocks"], Mapping):
            listed = section_at(self.keys, "shocks")
        else:
            listed = Section(dict.fromkeys(names_at(self.keys, "shocks")), place)
        draws, bound = [], []
        for name in listed:
            if name not in known:
                raise place.error(
                    f"There is no shock `{name}`.{did_you_mean(name, known)} Add it to `shocks`."
                )
            spec = section_at(listed, name)
            check_keys(spec, ("index", "value", "given"))
            index, given = (next(iter(names_at(spec, key)), None) for key in ("index", "given"))
            at = place_of(spec) if "shocks" in self.keys else place_of(known, name)
            levels = names_at(spec, "value") or self.scope.shock(name).dimensions
            if index:
                self._check_holds_numbers(index, at)
            if index and "value" not in spec:  # The level keeps those of its names that are free.
                taken = {index, *self.scope.library.states, *self.scope.constant_names}
                levels = [x for x in levels if x not in taken]
            draws.append(Draw(name, tuple(levels), index, given, at))
            bound += [*levels, *filter(None, [index])]
            if len(set(bound)) < len(bound):
                raise at.error(f"Two draws set one of {bound}. Give each its own name.")
        return draws

    @cached_property
    def arrival(self) -> dict[str, Term]:
        """The law of each decision state."""
        bound = [name for draw in self.draws for name in (*draw.levels, draw.number) if name]
        variables = list(dict.fromkeys([*self.dimensions("arvl"), *bound, *self.time]))
        given, states = section_at(self.keys, "arrival"), self.dimensions("dcsn")
        self._check_dimensions(given, states)
        laws = {}
        for name in states:
            if name in given:
                laws[name] = self.term(given, name, variables)
                continue
            term = None if name in bound else self._output("arvl_to_dcsn", name, states, variables)
            if term is None and name not in variables:
                raise self.missing(
                    self.scope.space("dcsn").place,
                    f"Nothing gives the decision state `{name}` a value.",
                    f"arrival: {{{name}: <an expression in {', '.join(variables)}>}}",
                )
            laws[name] = term or self._plain(name)
            if unknown := _unknown(laws[name], variables):
                shock = next(iter(self.model.math.shocks), "")
                raise self.missing(
                    laws[name].formula.place,
                    f"The law of `{name}` reads `{unknown[0]}`, which is no arrival state, shock "
                    f"or parameter.{self._hint(unknown[0], variables)}",
                    f"shocks: {{{shock or unknown[0]}: {{value: {unknown[0]}}}}}"
                    if shock
                    else f"arrival: {{{name}: <an expression in {', '.join(variables)}>}}",
                    f"\nor declare it as a shock:\nshocks:\n  {unknown[0]}: "
                    "{shock_method: normal, mean: 0, std: 0.1}",
                )
        return laws

    @cached_property
    def choice(self) -> str:
        """The name of the choice among branches."""
        return next(iter(names_at(self.keys, "choice")), "choice")

    @cached_property
    def controls(self) -> dict[str, Control]:
        """What is chosen, besides a branch."""
        if self.default_control:
            return {self.default_control: Control(self.model.place)}
        listed = section_at(self.keys, "controls")
        for name in listed:
            if name in (*self.dimensions("dcsn"), *self.time):
                raise place_of(listed, name).error(f"`{name}` is a state. Rename the control.")
        return {name: self._control(listed, name) for name in listed}

    @cached_property
    def default_control(self) -> str | None:
        """The one free name in the transition of a lone stage for which nothing is stated."""
        if self.keys or not self.is_lone or end_perches(self.model) != ["cntn"]:
            return None
        states, ends = [*self.dimensions("dcsn"), *self.time], self.dimensions("cntn")
        terms = filter(None, (self._output("dcsn_to_cntn", name, ends, states) for name in ends))
        free = list(dict.fromkeys(name for term in terms for name in _unknown(term, states)))
        if len(free) > 1 or (not free and self.model.problem is None):
            names = " and ".join(f"`{name}`" for name in free)
            found = f"has the free names {names}" if free else "has no free name"
            raise self.missing(
                self.model.place,
                f"The file does not say what is chosen, and its transition {found}.",
                _default_lines(free[0] if free else "c"),
            )
        return free[0] if free else None

    @cached_property
    def variables(self) -> list[str]:
        """What a transition may read: the decision states, the controls and the period."""
        controls = (
            [self.default_control] if self.default_control else section_at(self.keys, "controls")
        )
        choice = [self.choice] if "choice" in self.keys else []
        return [*self.dimensions("dcsn"), *controls, *choice, *self.time]

    @cached_property
    def visible(self) -> list[str]:
        """Those, and the continuation states whose names are not taken."""
        ends = [name for perch in end_perches(self.model) for name in self.dimensions(perch)]
        return list(dict.fromkeys([*self.variables, *ends]))

    def transition(self, perch: str, name: str) -> Term:
        """Return the law of a continuation state."""
        if (perch, name) not in self._transitions:
            self._transitions[perch, name] = self._transition(perch, name)
        return self._transitions[perch, name]

    def stated_laws(self, perch: str) -> list[Section]:
        """Return the block's laws for a continuation perch: its branch's, then the common ones."""
        ends, given = end_perches(self.model), section_at(self.keys, "transition")
        branches = [key for key in given if isinstance(given[key], Mapping)]
        common = subset(given, [key for key in given if key not in branches])
        self._check_dimensions(common, [x for end in ends for x in self.dimensions(end)])
        for key in branches:
            if not {key, f"cntn_{key}"} & {*ends}:
                raise place_of(given, key).error(f"There is no branch `{key}`. Use one of {ends}.")
        own = [given[key] for key in branches if perch in (key, f"cntn_{key}")]
        for laws in own:
            self._check_dimensions(laws, self.dimensions(perch))
        return [*own, common]

    @cached_property
    def payoff(self) -> tuple[Term, Term]:
        """The reward and the discount factor."""
        keys = self.keys
        if control := self.default_control:
            keys = Section(
                {"reward": self._utility_of(control), "discount": "beta"}, self.model.place
            )
            if not self.scope.has("beta"):
                raise self.missing(
                    self.model.place, "There is no parameter `beta`.", _default_lines(control)
                )
        elif self.is_lone and self.controls:
            # Among several stages, one may well leave the reward or the discounting to another.
            if "discount" not in keys and self.scope.has("beta"):
                text = "There is no `discount`, so it is 1. Add `discount: beta`, or `discount: 1`."
                note(place_of(keys), text)
            if "reward" not in keys and "utility" in self.scope.library.holders:
                text = (
                    "There is no `reward`, so it is 0. Add `reward: utility(...)`, or `reward: 0`."
                )
                note(place_of(keys), text)
        return self.term(keys, "reward", self.visible, 0.0), self.term(
            keys, "discount", self.visible, 1.0
        )

    @cached_property
    def constraints(self) -> list[Term]:
        """The block's constraints, or else the file's."""
        if "constraints" not in self.keys:
            return list(self._file_constraints(None))
        listed, place = self.keys["constraints"], place_of(self.keys, "constraints")
        if not isinstance(listed, Mapping):
            texts = listed if isinstance(listed, list) else [] if listed is None else [listed]
            listed = Section(place=place)
            for text in texts:
                put(listed, str(text), text, place)
        terms: list[Term] = []
        for name, text in listed.items():
            if isinstance(text, str) and text in self.model.math.constraints:
                terms += self._file_constraints(text)
                continue
            holder, key = (text, "expr") if isinstance(text, Section) else (listed, name)
            terms.append(self.term(holder, key, self.visible)._replace(label=name))
            program = terms[-1].formula.program
            if not program.is_condition(program.outputs[0]):
                raise place.error(f'{text!r} is no comparison. Write one such as "c <= m".')
        return terms

    def term(
        self, section: Section, key: str, variables: Collection[str], default: Any = None
    ) -> Term:
        """Return the expression at `key`, which may read `variables` and parameters."""
        text, place = section.get(key), place_of(section, key)
        if text is None and default is None:
            raise place.error(f"`{key}` has no value. Add `{key}: ...` here.")
        term = Term(
            key, self.scope.formula(default if text is None else text, place, variables), self.scope
        )
        if unknown := _unknown(term, variables):
            raise place.error(
                f"`{unknown[0]}` is not defined.{self._hint(unknown[0], variables)} Add it to "
                f"`parameters`, or use one of: {', '.join(variables) or 'no states here'}."
            )
        return term

    def number(self, term: Term, variables: Mapping[str, Any]) -> Any:
        """Return the value of a formula that is worked out once, before any solve."""
        self.fixed.update(term.formula.constants)
        return term.at(variables)

    def missing(self, place: Place, fault: str, lines: str, more: str = "") -> ModelFileError:
        """Return the error for something that the files leave open, with the lines to add."""
        heads = ["problem:"] if self.is_lone else ["problem:", "  stages:", f"    {self.alias}:"]
        body = ["  " * len(heads) + line for line in lines.splitlines()]
        shown = "\n".join([*heads, *body])
        return place.error(f"{fault} Add to the file or to an overlay:\n{shown}{more}")

    def _control(self, listed: Section, name: str) -> Control:
        spec, place = section_at(listed, name), place_of(listed, name)
        check_keys(spec, ("min", "max", "values", "grid"))
        kinds = [key for key in ("min", "max", "values", "grid") if spec.get(key) is not None]
        if kinds == ["min", "max"]:
            variables = [other for other in self.variables if other != name]
            low, high = (self.term(spec, key, variables) for key in kinds)
            return Control(
                place, (low._replace(label=f"{name}.min"), high._replace(label=f"{name}.max"))
            )
        if kinds == ["values"]:
            items = spec["values"] if isinstance(spec["values"], list) else [spec["values"]]
            values: list[float] = []
            for item in items:
                is_number = isinstance(item, int | float | np.ndarray)
                found = (
                    item
                    if is_number
                    else self.number(self.term(Section({"values": item}, place), "values", ()), {})
                )
                values += np.ravel(found).astype(float).tolist()
            if not (values and np.isfinite(values).all()):
                raise place.error(f"The values of `{name}` must be finite numbers. Correct them.")
            return Control(place, values=tuple(values))
        ends = [x for perch in end_perches(self.model) for x in self.dimensions(perch)]
        if kinds == ["grid"] and spec["grid"] in ends:
            return Control(place, grid=spec["grid"])
        raise place.error(
            f"The control `{name}` needs both `min` and `max`, or a list of `values`, or `grid` "
            f"with one of the continuation states {ends}. Write it as in `{{min: 0, max: m}}`."
        )

    def _transition(self, perch: str, name: str) -> Term:
        for laws in self.stated_laws(perch):
            if name in laws:
                return self.term(laws, name, [*self.variables, *self.dimensions(perch)])
        term = self._output(f"dcsn_to_{perch}", name, self.dimensions(perch), self.variables)
        unknown = _unknown(term, self.variables) if term else []
        if name in self.variables and (term is None or (unknown and name in self.controls)):
            return self._plain(name)
        if term is None:
            raise self.missing(
                self.scope.space(perch).place,
                f"Nothing gives the continuation state `{name}` a value.",
                f"transition: {{{name}: <an expression in {', '.join(self.variables)}>}}",
            )
        if unknown:
            raise self.missing(
                term.formula.place,
                f"The law of `{name}` reads `{unknown[0]}`, which is no decision state, control or "
                f"parameter.{self._hint(unknown[0], self.variables)}",
                _default_lines(unknown[0]),
                "\nor give the law under `transition`.",
            )
        return term

    def _output(
        self, mover: str, name: str, states: list[str], variables: Collection[str]
    ) -> Term | None:
        """Return the output of a forward mover that gives the state `name`, if there is one."""
        key = f"{mover} {' '.join(variables)}"
        if key not in self._outputs:
            model = self.model.movers.get(mover, self.model)
            scope = self.scope if model is self.model else Scope(model, outer=self.scope)
            spare = ["transition"] if mover == "dcsn_to_cntn" else []
            listed = model.listed or [x for x in spare if x in self.model.math.functions]
            self._outputs[key] = [
                (output or _state_named(function, states), Term(function, formula, scope))
                for function in listed
                for output, formula in scope.function(function, variables).items()
            ]
        outputs = self._outputs[key]
        named = [x for wanted in (name, f"{name}_out") for output, x in outputs if output == wanted]
        unnamed = [term for output, term in outputs if output is None and name == states[0]]
        # A mover may list helpers, such as utility, beside the law.
        unnamed.sort(key=lambda x: (x.label in ("utility", "u_func"), bool(_unknown(x, variables))))
        if not named and len(unnamed) > 1 and not _unknown(unnamed[1], variables):
            text = (
                f"`{unnamed[0].label}` is taken as the law of `{name}`, not `{unnamed[1].label}`."
            )
            note(unnamed[1].formula.place, f"{text} Name the results to settle that.")
        if (
            not (named or unnamed)
            and name in variables
            and name not in section_at(self.keys, "controls")
        ):
            for output, term in outputs:
                label = output or term.label
                if name in label.split("_") and not _state_named(label, states):
                    text = f"`{name}` stays as it is, since `{label}` is no state at that perch."
                    note(term.formula.place, f"{text} To move it, name the result `{name}_out`.")
        return next(iter(named or unnamed), None)

    def _file_constraints(self, only: str | None) -> Iterator[Term]:
        movers = [x for name, x in self.model.movers.items() if "cntn" in name]
        scopes = dict.fromkeys(self.model.math.constraints, self.scope)
        scopes |= {
            name: Scope(x, outer=self.scope) for x in movers for name in x.own("constraints")
        }
        for name, scope in scopes.items():
            if only in (None, name):
                term = Term(name, scope.constraint(name, self.visible), scope)
                if unknown := _unknown(term, self.visible):
                    raise self.missing(
                        term.formula.place,
                        f"The constraint `{name}` reads `{unknown[0]}`, which is no state, control "
                        f"or parameter.{self._hint(unknown[0], self.visible)}",
                        f"constraints: [<comparisons in {', '.join(self.visible)}>]",
                    )
                yield term

    def _utility_of(self, control: str) -> str:
        for name in ("utility", "u_func"):
            if name in self.scope.library.holders:
                formula, *others = self.scope.function(name, self.variables).values()
                free = [x for x in formula.variables if x not in self.variables]
                if not others and len(free) + (control in formula.variables) == 1:
                    return f"{name}({(free or [control])[0]}={control})"
        raise self.missing(
            self.model.place,
            f"There is no function `utility` or `u_func` of `{control}` and the states alone.",
            _default_lines(control),
        )

    def _plain(self, name: str) -> Term:
        return Term(name, self.scope.formula(name, self.model.place, [name]), self.scope)

    def _hint(self, name: str, variables: Collection[str]) -> str:
        if name in self.model.math.shocks and name not in self.dimensions("dcsn"):
            return " A shock is seen after arrival only if it is among the decision `dimensions`."
        return did_you_mean(name, [*variables, *self.scope.constant_names])

    def _check_holds_numbers(self, name: str, place: Place) -> None:
        axis = self.scope.space("dcsn").axes.get(name)
        if axis and axis.shock and (axis.nodes != np.arange(len(axis.nodes))).any():
            raise place.error(
                f"`index` puts a node's number in `{name}`, whose grid is the values of the shock "
                f"`{axis.shock}`. Write `value: {name}`, or give `{name}` the grid "
                f"{{type: int_range, start: 0, stop: {len(axis.nodes) - 1}}}."
            )

    def _check_dimensions(self, laws: Section, states: list[str]) -> None:
        for name in laws:
            if name not in states:
                raise place_of(laws, name).error(
                    f"`{name}` is no state there.{did_you_mean(name, states)} Use one of {states}."
                )


def _unknown(term: Term, variables: Collection[str]) -> list[str]:
    return [name for name in term.formula.variables if name not in variables]


def _state_named(label: str, states: Collection[str]) -> str | None:
    """Return the state of which `label` names the law, if any."""
    return next((x for x in (label, label.removesuffix("_out")) if x in states), None)


def _default_lines(control: str) -> str:
    return (
        f"controls: {{{control}: {{min: 0, max: <an expression>}}}}\n"
        f"reward: <an expression in {control}>\ndiscount: <a parameter>"
    )
