"""A model: regimes over ages, checked and translated once, then solved for any parameters."""

from collections.abc import Iterator, Mapping
from copy import copy
from types import MappingProxyType
from typing import Any, ClassVar

from lifestage.exceptions import GridInitializationError, ModelInitializationError
from lifestage.problem import Problem
from lifestage.regimes.boundaries import boundary_faults, order_faults
from lifestage.regimes.description import describe
from lifestage.regimes.forms import SLOTS, malformed
from lifestage.regimes.merging import merged_regime, outline_regimes
from lifestage.regimes.mistakes import in_regime, joint, listed, raise_together, shown
from lifestage.regimes.outline import Outline
from lifestage.regimes.parameters import Parameters
from lifestage.regimes.preferences import CertaintyEquivalent
from lifestage.regimes.probabilities import no_next_period_error
from lifestage.regimes.reachability import PhaseReachability, Reachability
from lifestage.regimes.regime import Regime, Respellable, copy_levels
from lifestage.regimes.regridding import regridded
from lifestage.regimes.stationary import age_faults, age_grid
from lifestage.regimes.translation import Translation
from lifestage.regimes.validation import regime_faults
from lifestage.results.run import Run
from lifestage.runs.solvable import Solvable
from lifestage.solvers.faults import describe_place
from lifestage.spaces.ages import AgeGrid, InfiniteHorizon
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.categories import DiscreteGrid
from lifestage.spaces.nested import unflattened
from lifestage.spaces.regridding import GridChange
from lifestage.spaces.spelling import did_you_mean

_NONE: Mapping[str, Any] = MappingProxyType({})


class Model(Solvable, Respellable):
    """Regimes over time. Building one reports all the mistakes that it can find.

    Args:
        regimes: The regimes by name. At least one is not terminal; with an AgeGrid, one is.
        ages: The age in each period, or an `InfiniteHorizon`.
        regime_id_class: A `@categorical` class whose fields are the names of the regimes.
        description: Free text.
        enable_jit: If false, use the plain reference back end unless a call names another.
        fixed_params: Values, at any level, for parameters that no call may then pass.
        derived_categoricals: Merged into every regime.
        functions: Merged into every regime.
        constraints: Merged into every regime.
        states: Merged into every regime, and pruned from those that do not need them.
        state_transitions: Merged into every non-terminal regime.
        actions: Merged and pruned like `states`.
        koopmans_aggregator: For every non-terminal regime; by default `LinearAggregator()`.
        certainty_equivalent: For every non-terminal regime; by default `LinearExpectation()`.
        n_subjects: How many subjects you expect to simulate. Another number only warns.
    """

    # The older spellings have no ids and no terminal regime: life stops after the last period.
    _is_older: ClassVar[bool] = False

    def __init__(
        self,
        *,
        regimes: Mapping[str, Regime],
        ages: AgeGrid | InfiniteHorizon,
        regime_id_class: type,
        description: str = "",
        enable_jit: bool = True,
        fixed_params: Mapping[str, Any] = _NONE,
        derived_categoricals: Mapping[str, Any] = _NONE,
        functions: Mapping[str, Any] = _NONE,
        constraints: Mapping[str, Any] = _NONE,
        states: Mapping[str, Any] = _NONE,
        state_transitions: Mapping[str, Any] = _NONE,
        actions: Mapping[str, Any] = _NONE,
        koopmans_aggregator: Any = None,
        certainty_equivalent: CertaintyEquivalent | None = None,
        n_subjects: int | None = None,
    ) -> None:
        shared = {
            "states": states,
            "state_transitions": state_transitions,
            "actions": actions,
            "functions": functions,
            "constraints": constraints,
            "derived_categoricals": derived_categoricals,
            "koopmans_aggregator": koopmans_aggregator,
            "certainty_equivalent": certainty_equivalent,
            "description": description,
        }
        raise_together(
            _argument_faults(regimes, ages, shared, enable_jit, fixed_params, n_subjects)
        )

        older = self._is_older
        roster = () if older else _roster_faults(regimes, ages, regime_id_class)
        mistakes: list[Exception] = [ModelInitializationError(message) for message in roster]
        outlines = outline_regimes(regimes, copy_levels(shared, dict), ages, mistakes)
        for name, outline in outlines.items():
            aged = () if isinstance(ages, AgeGrid) else age_faults(outline)
            own = regime_faults(outline, outlines, strict=not older)
            mistakes += in_regime(name, *aged, *own, *boundary_faults(outline, outlines))
        raise_together([*mistakes, *order_faults(outlines)])

        names = tuple(regimes) if older else DiscreteGrid(regime_id_class).categories
        self._ages, self._description, self._enable_jit = ages, description, enable_jit
        self._fixed_params, self._n_subjects = copy_levels(fixed_params, dict), n_subjects
        self._outlines = outlines
        grids = (pair for outline in outlines.values() for pair in outline.states.items())
        self._distributed = tuple({name: None for name, grid in grids if grid.distributed})
        self._user_regimes = {name: merged_regime(outline) for name, outline in outlines.items()}
        self._parameters = Parameters(outlines, names, age_grid(ages), fixed_params)
        self._translation = self._translated(outlines, names)
        self._engines = {}

    def __repr__(self) -> str:
        return f"<Model of the regimes {listed(self._outlines)} over {self._ages!r}>"

    @property
    def ages(self) -> AgeGrid | InfiniteHorizon:
        """The age in each period, or the infinite horizon."""
        return self._ages

    @property
    def n_periods(self) -> int:
        """The number of ages, which is 1 under an infinite horizon."""
        return len(self._translation.problem.periods)

    @property
    def description(self) -> str:
        """Free text."""
        return self._description

    @property
    def enable_jit(self) -> bool:
        """Whether calls use a compiled back end by default."""
        return self._enable_jit

    @property
    def fixed_params(self) -> Mapping[str, Any]:
        """The parameters that were fixed when the model was built."""
        return copy_levels(self._fixed_params, MappingProxyType)

    @property
    def n_subjects(self) -> int | None:
        """The expected number of subjects in a simulation."""
        return self._n_subjects

    @property
    def regime_names_to_ids(self) -> Mapping[str, int]:
        """The id of each regime, in the order of the ids."""
        return MappingProxyType({x: at for at, x in enumerate(self._translation.problem.names)})

    @property
    def user_regimes(self) -> Mapping[str, Regime]:
        """The regimes after merging and pruning, each with its aggregator."""
        return MappingProxyType(self._user_regimes)

    @property
    def pruned_variables(self) -> Mapping[str, frozenset[str]]:
        """The model-level states and actions that each regime does not need."""
        return MappingProxyType({x: frozenset(o.pruned) for x, o in self._outlines.items()})

    @property
    def reachability(self) -> Reachability:
        """Which regime can follow which in each period, as `.solution` and `.simulation`."""
        graph = PhaseReachability(self._translation.problem)
        return Reachability(solution=graph, simulation=graph)

    def get_params_template(self) -> dict[str, Any]:
        """Return fresh dicts `[regime][function][parameter]`, with annotations for values."""
        return self._parameters.template()

    def describe(self) -> str:
        """Return a text that lists the regimes, their grids and the parameters still needed."""
        return describe(self._description, self._outlines, self._ages, self._parameters)

    def explain(
        self, *, params: Mapping[str, Any] | None = None, backend: str | None = None
    ) -> Any:
        """Return the plan by which the model is solved, which prints as text.

        Args:
            params: Only their types and shapes matter. If None, those are guessed.
            backend: As in `solve`.
        """
        from lifestage.runs.explain import explain

        engine, inputs = self._engine(backend), self._translation.inputs
        if params is not None:
            return explain(engine, inputs(self._parameters.bind(params)))
        for as_probabilities in (True, False):
            guesses = self._parameters.placeholders(as_probabilities=as_probabilities)
            try:
                return explain(engine, inputs(guesses))
            except Exception as error:
                if not self._parameters.free:
                    raise
                failure = error
        failure.add_note("The parameters' shapes were guessed. Pass `params` to use the real ones.")
        raise failure

    @property
    def _problem(self) -> Problem:
        return self._translation.problem

    @property
    def _functions(self) -> Mapping[str, Mapping[str, str]]:
        return self._translation.reported

    @property
    def _parameter_names(self) -> set[str]:
        return {slot.path[-1] for slot in self._parameters.free}

    def _description_at(self, params: Any) -> str:
        return self.describe()

    def _regridded(self, change: GridChange, params: Any) -> "Model":
        values, new = self._parameters.bind(params), copy(self)
        outlines = {name: regridded(own, change, values) for name, own in self._outlines.items()}
        new._translation = new._translated(outlines, self._problem.names)  # noqa: SLF001
        return new

    def _translated(self, outlines: Mapping[str, Outline], names: tuple[str, ...]) -> Translation:
        fixed = self._parameters.fixed
        return Translation(outlines, names, self._ages, fixed, stops_at_last_age=self._is_older)

    def _nested(self, params: Any) -> Any:
        return unflattened(params) if isinstance(params, Mapping) else params

    def _run(self, params: Any, backend: str | None, log_level: Any) -> Run:
        translation, problem = self._translation, self._translation.problem
        # The Step has this check too, but comes to it only after other regimes are solved.
        for name, phases in (
            () if self._is_older or problem.horizon else problem.periods[-1].items()
        ):
            if log_level in (None, "debug") and not self._user_regimes[name].terminal:
                raise no_next_period_error(describe_place(phases.solve, problem.ages[-1], {}))
        values = self._parameters.bind(params, log_level)
        return Run(
            engine=self._engine(backend),
            inputs=translation.inputs(values),
            model=self,
            params=params,
            flat_params=self._parameters.flat(values),
            targets=translation.reported,
            distributed=self._distributed,
            is_phased=translation.is_phased,
        )


def _argument_faults(
    regimes: Any, ages: Any, shared: Mapping[str, Any], jit: Any, fixed: Any, n_subjects: Any
) -> Iterator[Exception]:
    """Yield the arguments of the wrong type, with which nothing more can be checked."""
    own = {"regimes": regimes, "ages": ages, "enable_jit": jit, "fixed_params": fixed}
    yield from map(ModelInitializationError, malformed(own | {"n_subjects": n_subjects}))
    for name, x in regimes.items() if isinstance(regimes, Mapping) else ():
        if not isinstance(x, Regime):
            yield ModelInitializationError(f"`regimes[{name!r}]` must be a Regime, not {shown(x)}.")
        if not isinstance(name, str):
            yield ModelInitializationError(f"`regimes` must be keyed by names, not {shown(name)}.")
    if is_integer(n_subjects) and n_subjects <= 0:
        yield joint(ValueError, ModelInitializationError)(
            f"`n_subjects` must be positive or None, not {n_subjects}."
        )
    for message in malformed(shared):
        yield ModelInitializationError(f"In the model, {message[0].lower()}{message[1:]}")
    for slot in SLOTS:
        for name, entry in shared[slot].items() if isinstance(shared[slot], Mapping) else ():
            if entry is None:
                yield ModelInitializationError(
                    f"In the model, `{slot}[{name!r}]` is None, but only a regime can mask an "
                    "entry. Remove it."
                )


def _roster_faults(regimes: Mapping[str, Regime], ages: Any, id_class: Any) -> Iterator[str]:
    """Yield what is wrong with the ages, the set of regimes or their ids."""
    is_finite = isinstance(ages, AgeGrid)
    if is_finite and ages.n_periods < 2:
        yield f"A model needs at least 2 periods, but {ages!r} has one. Add an age."
    if is_finite and not any(regime.terminal for regime in regimes.values()):
        yield f"No regime is terminal among {listed(regimes)}. Add one with transition=None."
    if all(regime.terminal for regime in regimes.values()):
        yield f"There is no non-terminal regime among {listed(regimes)}. Give one a `transition`."
    for name in regimes:
        if "__" in name:
            yield f"The regime {name!r} has '__' in its name, which is a separator. Rename it."
    try:
        fields = DiscreteGrid(id_class).categories
    except GridInitializationError as error:
        yield f"`regime_id_class` does not give the regimes' ids. {error}"
        return
    if set(fields) != set(regimes):
        unmatched = [name for name in fields if name not in regimes]
        hints = (did_you_mean(name, unmatched) for name in regimes if name not in fields)
        yield (
            f"The fields of `regime_id_class` are {listed(fields)}, but the regimes are "
            f"{listed(regimes)}.{''.join(hints)} Make the two sets of names equal."
        )
