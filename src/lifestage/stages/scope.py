"""A model's numbers, worked out on demand from its description and some overriding values."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from lifestage.spaces.grids import read_only
from lifestage.spaces.spelling import did_you_mean
from lifestage.stages.expressions import Expression, parse
from lifestage.stages.functions import Definition, Library, Linked, define, nameless
from lifestage.stages.methods import (
    COMPILATION,
    INTEGRATION,
    OPTIMIZATION,
    Method,
    choose,
    options_of,
    slots_in,
)
from lifestage.stages.notes import note
from lifestage.stages.operations import Program, pruned
from lifestage.stages.perches import interpolation, make_space
from lifestage.stages.references import SCOPES, Found, Names
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.shocks import Shock, make_shock
from lifestage.stages.state_space import Space, perch_name
from lifestage.stages.tree import (
    Place,
    Section,
    Source,
    names_at,
    place_of,
    put,
    section_at,
    subset,
)

_METHOD_KEYS = {"monotone", "brute_force", "grid_search", "newton", "max_iter"}


class Formula(NamedTuple):
    """One result with all calls written out, what messages call it, and its parameters' scope."""

    label: str
    program: Program
    variables: tuple[str, ...]
    text: str
    place: Place
    scope: "NameScope"

    @property
    def constants(self) -> tuple[str, ...]:
        """The parameters and settings that it reads."""
        return self.program.names("constant")

    @property
    def alias(self) -> str | None:
        """The variable, if the formula is nothing else."""
        return self.variables[0] if self.variables and len(self.program.operations) == 1 else None

    def unknown(self, variables: Collection[str]) -> list[str]:
        """Return the names that it reads, and that are neither parameters nor `variables`."""
        return [name for name in self.variables if name not in variables]

    def evaluate(self, xp: Any, values: Mapping[str, Any]) -> Any:
        """Return the result in the array namespace `xp`, given the variables."""
        try:
            return self.program.run(xp, self._with_constants(values))[0]
        except IndexError as error:
            raise self.place.error(f"In {self.text!r}, {error}. Correct the index.") from None

    def check_indices(self, values: Mapping[str, Any]) -> None:
        """Raise if an index is out of range at these values of some or all of its variables."""
        if fault := self.program.bad_index(self._with_constants(values)):
            raise self.place.error(
                f"In {self.text!r}, {fault}. Lengthen the array, or correct the index."
            )

    def _with_constants(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {**{name: self.scope.constant(name) for name in self.constants}, **values}


class NameScope:
    """What the names of a stage, a mover or a perch mean. It changes nothing in the model.

    `value`, `number`, `count`, `flag` and `array` read one entry of any section, as in `Names`.

    Args:
        model: The description.
        overrides: Values that replace parameters or settings, also behind references.
        outer: The scope of the model's stage, if one is at hand.
    """

    def __init__(
        self,
        model: FunctionalProblem,
        overrides: Mapping[str, Any] | None = None,
        outer: "NameScope | None" = None,
    ) -> None:
        self.model = model
        own = tuple(model.own(key) for key in SCOPES)
        if model.stage is None:
            self.stage = self
            self.names = Names(
                (_overridden(own, overrides) if overrides else own,), model.reads_bare_words
            )
        else:
            self.stage = outer or NameScope(model.stage, overrides)
            self.names = Names((own, *self.stage.names.levels), model.reads_bare_words)
        self.value, self.number, self.count = self.names.value, self.names.number, self.names.count
        self.flag, self.array = self.names.flag, self.names.array
        self._spaces: dict[str, Space] = {}
        self._shocks: dict[str, Shock] = {}
        self._constants: dict[str, Any] = {}

    def has(self, name: str) -> bool:
        """Return whether `name` is a parameter or a setting."""
        return name in self._holders

    @property
    def constant_names(self) -> list[str]:
        """The parameters and settings."""
        return list(self._holders)

    def constant(self, name: str) -> Any:
        """Return a parameter or a setting as float64. Raise if it is no number or array."""
        if name not in self._constants:
            section, names = self._holders[name]
            self._constants[name] = read_only(names.array(section, name))[()]
        return self._constants[name]

    def formula(self, text: Any, place: Place, variables: Collection[str] = ()) -> Formula:
        """Return an expression in which `variables` hide parameters of the same name."""
        found = self.names.resolve(Found(text, place, self.names), words=False)
        if found.missing:
            raise self.names.undefined(found)
        name = found.trail[-1] if found.trail else ""
        # A number behind a reference stays a parameter, so that changing it compiles nothing.
        is_constant = self.has(name) and name not in variables and not isinstance(found.value, str)
        results = parse(name if is_constant else found.value, place)
        if len(results) > 1:
            raise place.error("This must be one expression. Move the others to `functions`.")
        linked = self.library.link(nameless(results[0]), variables)
        return self._formula(linked, linked.program, results[0])

    def function(self, name: str, variables: Collection[str] = ()) -> dict[str | None, Formula]:
        """Return each output of a function by name. An unnamed one has the key None."""
        if name not in self.library.holders:
            raise self.model.place.error(
                f"There is no function `{name}`.{did_you_mean(name, self.library.holders)} Define "
                "it under `functions`."
            )
        definition = self.library.definition(name)
        self.library.inputs_of(definition, place_of(definition.keys))  # Finds cycles.
        linked = self.library.link(definition, variables)
        return {
            result.name: self._formula(linked, pruned(linked.program.operations, [at]), result)
            for result, at in zip(definition.results, linked.program.outputs, strict=True)
        }

    def constraint(self, name: str, variables: Collection[str] = ()) -> Formula:
        """Return a constraint of the model. One with several outputs holds where all do."""
        linked = self.linked_constraint(name, variables)
        return self._formula(linked, linked.conjunction(), linked.definition.results[0])

    def linked_constraint(self, name: str, variables: Collection[str] | None) -> Linked:
        """Return a constraint with all its outputs, each of which is true or false."""
        definition = define(self._part("constraints", name), name, self.names)
        linked = self.library.link(definition, variables)
        for result, at in zip(definition.results, linked.program.outputs, strict=True):
            if not linked.program.is_condition(at):
                raise result.place.error(
                    f"A constraint is a comparison, and {result.text!r} is none. Write one such "
                    'as "c <= m", and join several with `and`.'
                )
        return linked

    def space(self, perch: str) -> Space:
        """Return the state space of a perch, by its long or its short name."""
        if self.stage is not self:
            return self.stage.space(perch)
        if (name := perch_name(perch)) not in self._spaces:
            self._spaces[name] = make_space(self, name)
        return self._spaces[name]

    def shock(self, name: str) -> Shock:
        """Return the nodes and probabilities of a shock."""
        holder = self._part("shocks", name)
        if self.stage is not self and holder is self.stage.model.math.shocks:
            return self.stage.shock(name)
        if name not in self._shocks:
            spec = self.names.mapping(holder, name)
            movers = self.stage.movers(
                "dcsn_to_arvl", "arvl_to_dcsn", "cntn_to_dcsn", "dcsn_to_cntn"
            )
            shared = [s for mover in movers for s in mover.integration_choices()]
            change = self.stage.model.grid_change
            self._shocks[name] = make_shock(
                name, spec, self.names, [*shared, *self.methods], change
            )
        return self._shocks[name]

    def optimisation(self) -> Method | None:
        """Return the method that solves the stage's choice, or None if the file names none."""
        method = self._optimiser.chosen_optimisation
        return self.options_for(method.name) if method.name else None

    def options_for(self, name: str) -> Method:
        """Return an optimisation method with the options that the file gives it."""
        scope = self._optimiser
        chosen, names = scope.chosen_optimisation, scope.names
        method = chosen if chosen.name == name else Method(name, Section(), chosen.place)
        own = [scope.model.operator, *names.levels[0][:2]] if scope is not scope.stage else []
        # A mover's own `interp` is an option of EGM, whereas the stage's is that of the perches.
        given = options_of(OPTIMIZATION, method, own, names)
        for section in own[:2] if method is chosen else ():
            for key in _METHOD_KEYS & section.keys() - given.keys():
                note(place_of(section, key), f"`{key}` is ignored by {name}.")
        options = Section(place=place_of(given))
        for key in given:
            if key == "interp":
                options[key] = interpolation([(given, key)], own, names)
            elif key == "max_iter":
                options[key] = names.count(given, key)
            elif key == "upper_envelope":
                found = names.follow(given, key)
                options[key] = found.missing or str(found.value)
            else:
                options[key] = names.flag(given, key)
            put(options, key, options[key], place_of(given, key))
        return method._replace(options=options)

    def compilation(self, definition: Definition, *, is_constraint: bool = False) -> Method:
        """Return how a function or a constraint is compiled."""
        own = [definition.keys, section_at(definition.keys, "methods")]
        keys = (
            ("constraint_compilation", "compilation") if is_constraint else COMPILATION.slots[::-1]
        )
        slots = [(section, key) for section in (*own, *self.methods) for key in keys]
        method = choose(COMPILATION, slots, self.names, fall_through=False)
        method = method._replace(name=method.name or "eval")
        given = options_of(COMPILATION, method, own, self.names)
        for other in COMPILATION.keys:
            for key in set(COMPILATION.keys_of(other)) & set(own[0]) - set(given):
                note(place_of(own[0], key), f"`{key}` is ignored by {method.name}.")
        return method._replace(options=Section({key: self.flag(given, key) for key in given}))

    @cached_property
    def library(self) -> Library:
        """The functions that expressions may call: the model's, its stage's, then other movers'."""
        stage = self.stage.model
        models = (self.model, stage, *stage.movers.values())
        spaces = stage.math.state_space
        states = {
            name
            for key in spaces
            for name in names_at(self.names.mapping(spaces, key), "dimensions")
        }
        return Library(
            [model.own("functions") for model in models], self.names, self._holders, states
        )

    @cached_property
    def _holders(self) -> dict[str, tuple[Section, Names]]:
        holders = {}
        for depth in reversed(range(len(self.names.levels))):
            names = Names(self.names.levels[depth:], self.names.nested)
            for section in self.names.levels[depth][1:]:
                for key, value in section.items():
                    if value is not None and not isinstance(value, Mapping):
                        holders[key] = section, names
        return holders

    @cached_property
    def methods(self) -> list[Section]:
        """The `methods` from here outwards: a mover's, the stage's own, then the master's."""
        *inner, outer = (level[0] for level in self.names.levels)
        borrowed = self.stage.model.borrowed
        taken = [key for key in outer if place_of(outer, key) in borrowed]
        return [
            *inner,
            subset(outer, [key for key in outer if key not in taken]),
            subset(outer, taken),
        ]

    @cached_property
    def _optimiser(self) -> "NameScope":
        if self.model.type == "backward" and self.model.target == "dcsn":
            return self
        return next(iter(self.stage.movers("cntn_to_dcsn")), self.stage)

    @cached_property
    def chosen_optimisation(self) -> Method:
        """The method that this scope's slots name, before its options are read."""
        stage, (*inner, own, master) = self.stage.model, self.methods
        slots = [(self.model.operator, key) for key in ("solution", "method", "type")]
        slots += [(section, key) for section in inner for key in (*OPTIMIZATION.slots, "method")]
        slots += slots_in(OPTIMIZATION, [m.methods[0] for m in self.stage.movers("dcsn_to_cntn")])
        declared = Section({"method": stage.method}, stage.place)
        outer = [
            *slots_in(OPTIMIZATION, [own]),
            (declared, "method"),
            *slots_in(OPTIMIZATION, [master]),
        ]
        chosen = choose(OPTIMIZATION, slots + outer, self.names)
        imposed = choose(OPTIMIZATION, outer, self.names) if stage.imposes else chosen
        return chosen if imposed.name == chosen.name and not imposed.options else imposed

    def movers(self, *names: str) -> list["NameScope"]:
        """Return the scopes of those movers that the stage has."""
        movers = self.model.movers
        return [NameScope(movers[name], outer=self) for name in names if name in movers]

    def integration_choices(self) -> list[Section]:
        """Return a mover's `methods` and `operator`, with a lone word in the slot that it fits."""
        sections = [self.model.operator, self.names.levels[0][0]]
        for section in list(sections):
            for key in ("method", "type"):
                if key in section:
                    found = self.names.follow(section, key)
                    word = INTEGRATION.named(found.missing or found.value)
                    if word and not set(found.trail) & set(INTEGRATION.slots):
                        sections.append(Section({"expectation": word}, found.place))
        return sections

    def _formula(self, linked: Linked, program: Program, source: Expression) -> Formula:
        variables = tuple(name for name in linked.inputs if name in program.names("variable"))
        return Formula(linked.definition.name, program, variables, source.text, source.place, self)

    def _part(self, part: str, name: str) -> Section:
        """Return the section of `math` that defines `name`, here or in the stage."""
        own = self.model.own(part)
        holder = own if name in own else self.stage.model.math[part]
        if name not in holder:
            raise self.model.place.error(
                f"`{name}` is not among the {part}.{did_you_mean(name, holder)} Define it."
            )
        return holder


def _overridden(scopes: tuple[Section, ...], overrides: Mapping[str, Any]) -> tuple[Section, ...]:
    methods, settings, parameters = scopes[0], *(subset(s, s) for s in scopes[1:])
    for name, value in overrides.items():
        for section in [s for s in (settings, parameters) if name in s] or [parameters]:
            put(section, name, value, Place(Source("The given parameters"), keys=(name,)))
    return methods, settings, parameters
