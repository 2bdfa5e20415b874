"""The models of the older spellings: a list of regimes, or a single regime."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self

import jax

from lifestage._lazy import pd
from lifestage._warnings import warn
from lifestage.compat import panels, views
from lifestage.compat.list_regime import (
    NONE,
    ListRegime,
    foreign_arguments,
    roster_faults,
    sequence_faults,
)
from lifestage.compat.names import in_periods, restore, reworded
from lifestage.compat.parameters import Layout
from lifestage.compat.translation import Translator
from lifestage.exceptions import (
    InvalidParamsError,
    InvalidValueFunctionError,
    ModelInitializationError,
)
from lifestage.regimes.description import Text
from lifestage.regimes.mistakes import raise_together, shown
from lifestage.regimes.model import Model
from lifestage.spaces.ages import AgeGrid
from lifestage.spaces.arguments import is_integer
from lifestage.spaces.categories import DiscreteGrid

_OPTIONS = ("description", "enable_jit")


class ListModel(Model):
    """What `Model(regimes=[...])` makes: regimes that follow one another, one in each period.

    Args:
        regimes: Their ranges of periods must join up from 0. The list may be in any order.
        description: Free text.
        enable_jit: If false, use the plain reference back end.

    Attributes:
        is_regime_model: False only for the single-regime spelling.
    """

    is_regime_model: ClassVar[bool] = True
    _is_older = True

    def __init__(
        self,
        regimes: Sequence[ListRegime],
        *,
        description: str | None = None,
        enable_jit: bool = True,
        **others: Any,
    ) -> None:
        _refuse(*foreign_arguments(others, ("regimes", *_OPTIONS), Model), *roster_faults(regimes))
        self._regimes = tuple(regimes)
        ordered = sorted(regimes, key=lambda regime: regime.active.start)
        _refuse(*sequence_faults(ordered))
        self._by_period = [regime for regime in ordered for _ in regime.active]
        named = {regime.name: regime for regime in ordered}
        self._translators = {name: Translator(x, named) for name, x in named.items()}
        raise_together(x for each in self._translators.values() for x in each.mistakes)
        with reworded(self._reword):
            super().__init__(
                regimes={name: x.regime() for name, x in self._translators.items()},
                ages=AgeGrid(exact_values=range(len(self._by_period))),
                regime_id_class=type(None),
                description="" if description is None else description,
                enable_jit=enable_jit,
            )
        self._layout = Layout(self._parameters.free, self._translators)

    def __repr__(self) -> str:
        spans = ", ".join(f"{regime.name!r} in {regime.active}" for regime in self._regimes)
        return f"<Model of the regimes {spans}>"

    @property
    def regimes(self) -> list[ListRegime]:
        """The regimes, as they were listed."""
        return list(self._regimes)

    @property
    def computed_n_periods(self) -> int:
        """The largest `active.stop`."""
        return self.n_periods

    @property
    def regime_transition_dag(self) -> dict[str, dict[str, Any]]:
        """The mappings, as `{source: {target: function}}`."""
        return {regime.name: dict(regime.regime_transitions) for regime in self._regimes}

    @property
    def state_action_spaces(self) -> dict[int, "StateActionSpace"]:
        """The points of the states and actions in each period."""
        return dict(enumerate(map(StateActionSpace, self._by_period)))

    @cached_property
    def params_template(self) -> dict[str, Any]:
        """`{"beta": nan, function: {parameter: nan}}`, to be filled in."""
        return self.get_params_template()

    def next_regime_state_function(
        self, period: int, params: Mapping[str, Any] | None = None, **values: Any
    ) -> dict[str, Any]:
        """Return the next period's states, but for those that are drawn at random.

        Args:
            period: The period that ends. At the end of a regime, its mapping applies.
            params: As in `solve`. It may be left out if no law takes a parameter.
            **values: This period's states and actions, and `next_<state>` for any draw read.
        """
        if period not in range(self.n_periods - 1):
            raise IndexError(f"No period follows {period!r} in a model of {self.n_periods}.")
        source, target = (regime.name for regime in self._by_period[period : period + 2])
        bound = {} if params is None else self._parameters.bind(self._layout.translate(params)[0])
        translator = self._translators[source]
        known = {translator.names.get(name, name): value for name, value in values.items()}
        known |= {"age": period, "period": period}
        return views.next_states(translator.regime(), source, target, known, bound)

    def get_params_template(self) -> dict[str, Any]:
        """Return a fresh `params_template`."""
        return self._layout.template()

    def replace(self, **changes: Any) -> Self:
        """Return a model with some arguments changed."""
        options: dict[str, Any] = {"description": self.description, "enable_jit": self.enable_jit}
        return type(self)(**self._declared() | options | changes)

    def describe(self) -> str:
        """Return a text that lists the regimes, their grids and the parameters."""
        return Text(restore(super().describe()))

    def explain(
        self, *, params: Mapping[str, Any] | None = None, backend: str | None = None
    ) -> Any:
        """Return the plan by which the model is solved, as text."""
        translated = None if params is None else self._layout.translate(params)[0]
        with reworded(self._reword):
            return Text(restore(str(super().explain(params=translated, backend=backend))))

    def solve(  # type: ignore[override]
        self, params: Mapping[str, Any], *, debug_mode: bool = True
    ) -> dict[int, jax.Array]:
        """Return `{period: V}`.

        Args:
            params: `beta`, and each parameter under its function's name or at the top level.
                Either form may also sit under a regime's name.
            debug_mode: Whether to log progress. Failed checks raise either way.
        """
        with self._running(params, debug_mode) as options:
            return _by_period(super().solve(**options))

    def simulate(  # type: ignore[override]
        self,
        params: Mapping[str, Any],
        initial_states: Any,
        V_arr_dict: Mapping[int, Any] | None,
        *,
        additional_targets: Sequence[str] | None = None,
        seed: int | None = None,
        debug_mode: bool = True,
    ) -> "pd.DataFrame":
        """Return a table with a row for each period and subject, and discrete variables as codes.

        Args:
            params: As in `solve`.
            initial_states: An array for each state of period 0, with one entry per subject.
            V_arr_dict: What `solve` returned. If None, the model is solved first.
            additional_targets: Functions to add as columns.
            seed: Keys the random draws. If None, one is picked at random.
            debug_mode: As in `solve`.
        """
        targets = panels.target_names(additional_targets, self._translators)
        with self._running(params, debug_mode) as options:
            result = super().simulate(
                initial_conditions=panels.initial_conditions(initial_states, self._by_period),
                period_to_regime_to_V_arr=panels.values_by_regime(V_arr_dict, self._by_period),
                seed=seed,
                **options,
            )
            has_own_age = any("age" in each.names for each in self._translators.values())
            return panels.panel(result, targets, has_own_age=has_own_age)

    def solve_and_simulate(
        self,
        params: Mapping[str, Any],
        initial_states: Any,
        *,
        additional_targets: Sequence[str] | None = None,
        seed: int | None = None,
        debug_mode: bool = True,
    ) -> "pd.DataFrame":
        """Solve, and then `simulate`."""
        return self.simulate(
            params,
            initial_states,
            None,
            additional_targets=additional_targets,
            seed=seed,
            debug_mode=debug_mode,
        )

    def _declared(self) -> dict[str, Any]:
        return {"regimes": self.regimes}

    @contextmanager
    def _running(self, params: Any, debug_mode: Any) -> Iterator[dict[str, Any]]:
        """Yield today's arguments, and put the errors of the block in the user's spelling."""
        if debug_mode not in (True, False):
            raise InvalidParamsError(f"debug_mode must be True or False, not {shown(debug_mode)}.")
        translated, origins = self._layout.translate(params)

        def reword(text: str) -> str:
            for place, origin in origins.items():
                text = text.replace(f"params{place}", f"params{origin}")
            return self._reword(text)

        with reworded(reword):
            try:
                yield {"params": translated, "log_level": "debug" if debug_mode else None}
            except InvalidValueFunctionError as error:
                if error.partial_solution is not None:
                    error.partial_solution = _by_period(error.partial_solution)
                error.diagnostics = _restored(error.diagnostics)
                raise

    def _reword(self, text: str) -> str:
        for translator in self._translators.values():
            text = translator.reword(text)
        return in_periods(restore(text))


class SingleRegimeModel(ListModel):
    """What the deprecated `Model(n_periods, actions, states, functions)` makes.

    It is a list of the one regime "default".
    """

    is_regime_model = False

    def __init__(
        self,
        n_periods: Any,
        actions: Mapping[str, Any] = NONE,
        states: Mapping[str, Any] = NONE,
        functions: Mapping[str, Any] = NONE,
        *,
        description: str | None = None,
        enable_jit: bool = True,
        **others: Any,
    ) -> None:
        own = ("n_periods", "actions", "states", "functions", *_OPTIONS)
        _refuse(*foreign_arguments(others, own, Model))
        warn(
            "The single-regime Model(n_periods=, actions=, states=, functions=) is deprecated. "
            "Use Model(regimes=...); docs/from-pylcm.md shows how.",
            DeprecationWarning,
        )
        if not is_integer(n_periods) or n_periods < 1:
            _refuse(f"`n_periods` must be a positive integer, not {shown(n_periods)}.")
        regime = ListRegime("default", range(n_periods), actions, states, functions)
        super().__init__([regime], description=description, enable_jit=enable_jit)

    @property
    def actions(self) -> Mapping[str, Any]:
        """The grid of each action."""
        return self._regimes[0].actions

    @property
    def states(self) -> Mapping[str, Any]:
        """The grid of each state."""
        return self._regimes[0].states

    @property
    def functions(self) -> Mapping[str, Any]:
        """Utility, helpers, laws and constraints."""
        return self._regimes[0].functions

    def _declared(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("n_periods", "actions", "states", "functions")}


class StateActionSpace(Mapping[str, jax.Array]):
    """The points of each state and action of one period, by name."""

    def __init__(self, regime: ListRegime) -> None:
        self._regime = regime
        self._grids = {**regime.states, **regime.actions}

    def __getitem__(self, name: str) -> jax.Array:
        return self._grids[name].to_jax()

    def __iter__(self) -> Iterator[str]:
        return iter(self._grids)

    def __len__(self) -> int:
        return len(self._grids)

    def __repr__(self) -> str:
        regime = self._regime
        return f"StateActionSpace(states={list(regime.states)}, actions={list(regime.actions)})"

    @property
    def states(self) -> Mapping[str, jax.Array]:
        """The points of the states."""
        return MappingProxyType({name: self[name] for name in self._regime.states})

    @property
    def actions(self) -> Mapping[str, jax.Array]:
        """The points of the actions."""
        return MappingProxyType({name: self[name] for name in self._regime.actions})

    @property
    def discrete_actions(self) -> Mapping[str, jax.Array]:
        """The codes of the discrete actions."""
        return self._actions(discrete=True)

    @property
    def continuous_actions(self) -> Mapping[str, jax.Array]:
        """The points of the continuous actions."""
        return self._actions(discrete=False)

    def _actions(self, *, discrete: bool) -> Mapping[str, jax.Array]:
        grids = self._regime.actions.items()
        names = [name for name, grid in grids if isinstance(grid, DiscreteGrid) == discrete]
        return MappingProxyType({name: self[name] for name in names})


def _refuse(*messages: str) -> None:
    raise_together(map(ModelInitializationError, messages))


def _by_period(solution: Mapping[int, Mapping[str, Any]]) -> dict[int, Any]:
    return {period: values for period, active in solution.items() for values in active.values()}


def _restored(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {restore(key): _restored(entry) for key, entry in value.items()}
    return restore(value) if isinstance(value, str) else value
