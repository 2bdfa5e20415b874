"""FunctionalProblem: a model as it is written (`math`) and as numbers and callables (`num`)."""

from collections.abc import Iterable, Mapping
from typing import Any

from lifestage.spaces.regridding import GridChange
from lifestage.stages.methods import BUILT_IN_WORDS, note_old_spellings
from lifestage.stages.references import SCOPES, Names, same, substitute
from lifestage.stages.state_space import Perches, perch_name
from lifestage.stages.tree import (
    Place,
    Section,
    Source,
    as_tree,
    place_of,
    put,
    section_at,
    subset,
    update,
)

PARTS = ("functions", "constraints", "state_space", "shocks")


class _Block:
    """An attribute that turns any mapping into a Section, and may have several names."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __get__(self, model: Any, owner: Any = None) -> Any:
        return self if model is None else vars(model)[f"_{self.key}"]

    def __set__(self, model: Any, value: Any) -> None:
        if not isinstance(value, Section):
            holder = Section(place=Place(model.place.source))
            holder[self.key] = as_tree(value, place=place_of(holder).below(self.key))
            value = section_at(holder, self.key)
        if self.key in ("math", "num"):
            _complete(value)
        vars(model)[f"_{self.key}"] = value


class FunctionalProblem:
    """The model of a stage, a mover or a perch.

    All blocks take plain dicts, and read by key or by attribute at any depth.

    Attributes:
        math: The `functions`, `constraints`, `state_space` and `shocks`, as written.
        num: The same four as callables and arrays, once `compile_num` has run.
        parameters: Economic values. Also called `params`, `param` and `parameters_dict`.
        settings: Numerical values. Also called `settings_dict`.
        methods: The choice of numerical methods.
        operator: A mover's `operator`.
        movers: A stage's model of each mover. Also called `substages`.
        perches: A stage's model of each perch.
        problem: The `problem:` block with the overlay's merged in, or None.
        master: The master's contents, if there is one.
        borrowed: The places of the master's `methods`, which rank below the stage's.
        nested: Whether the file is in the nested dialect.
        reads_bare_words: Whether `points: n` looks up `n`, as everywhere but in a flat file.
        stage: For a mover or a perch, the model of its stage.
        listed: The functions that the file gives a mover.
        imposes: Whether the stage's `optimization` came from an overlay or from `compile_num`,
            and so ranks above a mover's.
        grid_change: Makes some grids or shocks finer or wider, in a check of accuracy.
    """

    grid_change: GridChange | None = None

    math, num = _Block("math"), _Block("num")
    parameters = params = param = parameters_dict = _Block("parameters")
    settings = settings_dict = _Block("settings")
    methods = _Block("methods")
    operator = _Block("operator")

    def __init__(
        self,
        *,
        name: str | None = None,
        math: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        settings: Mapping[str, Any] | None = None,
        methods: Mapping[str, Any] | None = None,
        place: Place | None = None,
    ) -> None:
        self.name = name
        self.place = place or Place(Source("the model"))
        self.math, self.num, self.operator = math, None, None
        self.parameters, self.settings, self.methods = parameters, settings, methods
        self.method: str | None = None
        self.kind = "sequential"
        self.is_portable = True
        self.nested = False
        self.reads_bare_words = True
        self.is_compiled = False
        self.imposes = False
        self.problem: Section | None = None
        self.master = Section()
        self.borrowed: set[Place] = set()
        self.movers: dict[str, FunctionalProblem] = {}
        self.perches: dict[str, FunctionalProblem] = {}
        self.stage: FunctionalProblem | None = None
        self.type: str | None = None
        self.source: str | list[str] | None = None
        self.target: str | None = None
        self.path: str | None = None
        self.listed: list[str] = []
        self.comp = None
        # For each block or part, which of the stage's entries to take (None: all), and those taken.
        self._wanted: dict[str, list[str] | None] = {}
        self._taken: dict[str, dict[str, Any]] = {}

    def __repr__(self) -> str:
        return f"<{'compiled' if self.is_compiled else 'symbolic'} FunctionalProblem {self.name!r}>"

    @property
    def substages(self) -> dict[str, "FunctionalProblem"]:
        """The model of each mover."""
        return self.movers

    @property
    def comp(self) -> Any:
        """A mover's operator. Setting it here serves every stage that shares this model."""
        return self._comp

    @comp.setter
    def comp(self, operator: Any) -> None:
        # The list is new each time, by which a mover sees that this is later than its own.
        self._comp, self._given_comp = operator, [operator]

    def own(self, block: str) -> Section:
        """Return a block or a part of `math`, less what was taken unchanged from the stage."""
        section, taken = _block(self, block), self._taken.get(block)
        if not taken:
            return section
        return subset(
            section, [k for k, v in section.items() if k not in taken or not same(v, taken[k])]
        )

    def take(self, block: str, keys: Iterable[str] | None) -> None:
        """Follow the stage in some entries of a block or a part of `math`, or in all if None."""
        self._wanted[block] = None if keys is None else list(keys)

    def refresh(self) -> None:
        """Substitute references anew, and hand a stage's entries down to its movers and perches."""
        _complete(self.math)
        for block, taken in self._taken.items():
            own = self.own(block)
            for key in [key for key in taken if key not in own]:
                _block(self, block).pop(key, None)
        self._taken = {}
        note_old_spellings(self.methods)
        models = (self,) if self.stage is None else (self, self.stage)
        levels = tuple(tuple(model.own(key) for key in SCOPES) for model in models)
        names, tally = Names(levels, self.reads_bare_words), [0]
        for block in (*SCOPES, *PARTS):
            substitute(_block(self, block), names, BUILT_IN_WORDS, tally)
        substitute(self.operator, names, BUILT_IN_WORDS, tally)
        for block, keys in self._wanted.items():
            self._inherit(block, keys)
        for model in (*self.movers.values(), *self.perches.values()):
            model.refresh()

    def _inherit(self, block: str, keys: list[str] | None) -> None:
        assert self.stage is not None
        source, target = _block(self.stage, block), _block(self, block)
        if block == "state_space" and keys is not None:
            keys = [key for key in source if perch_name(key) in keys]
        new = [x for x in (source if keys is None else keys) if x in source and x not in target]
        update(target, source, new)
        self._taken[block] = {key: source[key] for key in new}


def comp_token(model: FunctionalProblem) -> list[Any]:
    """Return the operator last set as `model.comp`, in a list that is new each time it is set."""
    return model._given_comp  # noqa: SLF001


def show_comp(model: FunctionalProblem, operator: Any) -> None:
    """Let `model.comp` show one mover's operator, without giving it to the other movers."""
    model._comp = operator  # noqa: SLF001


def _block(model: FunctionalProblem, block: str) -> Section:
    return model.math[block] if block in PARTS else getattr(model, block)


def _complete(parts: Section) -> None:
    """Give `math` or `num` all four parts, with perches that go by either of their names."""
    for part in PARTS:
        section = section_at(parts, part)
        if part == "state_space" and not isinstance(section, Perches):
            section = update(Perches(place=place_of(section)), section)
        put(parts, part, section, place_of(section))
