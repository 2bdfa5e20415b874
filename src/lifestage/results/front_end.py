"""What lifestage asks of a model, whichever front end made it.

The methods are private, since they are no part of a model's public interface. Other modules call
the functions below them.
"""

from collections.abc import Mapping
from typing import Any

from lifestage.exceptions import InvalidParamsError
from lifestage.problem import Problem
from lifestage.results.run import Run
from lifestage.spaces.regridding import GridChange


class FrontEnd:
    """The methods that a front end supplies or overrides."""

    @property
    def _problem(self) -> Problem:
        raise NotImplementedError

    @property
    def _functions(self) -> Mapping[str, Mapping[str, str]]:
        raise NotImplementedError

    @property
    def _parameter_names(self) -> set[str]:
        raise NotImplementedError

    def _run(self, params: Any, backend: str | None, log_level: Any) -> Run:
        raise NotImplementedError

    def _regridded(self, change: GridChange, params: Any) -> "FrontEnd":
        raise NotImplementedError

    def _nested(self, params: Any) -> Any:
        return params

    def _description_at(self, params: Any) -> str:
        raise NotImplementedError

    def _own_value(self, name: str, params: Any) -> Any:
        flat = self._run(params, None, "off").flat_params
        names = ((key.split("__")[-1], x) for own in flat.values() for key, x in own.items())
        return next((value for key, value in names if key == name), None)

    def _read_at_start(self, params: Any) -> set[str]:
        return set()

    def _subjects(self, initial_conditions: Any, n_subjects: int | None) -> dict[str, Any]:
        if initial_conditions is None or n_subjects is not None:
            raise InvalidParamsError(
                "This model needs initial_conditions, with a row for each subject, and takes no "
                "n_subjects unless they are a distribution. Give them as in simulate()."
            )
        return {"initial_conditions": initial_conditions}


def problem_of(model: FrontEnd) -> Problem:
    """Return the Steps over time."""
    return model._problem


def functions_of(model: FrontEnd) -> Mapping[str, Mapping[str, str]]:
    """Return `Run.targets`, for which no parameters are needed."""
    return model._functions


def parameter_names(model: FrontEnd) -> set[str]:
    """Return the names of the parameters that a call may give."""
    return model._parameter_names


def run_of(model: FrontEnd, params: Any, backend: str | None = None, log_level: Any = None) -> Run:
    """Check the parameters, and return the inputs that they give."""
    return model._run(params, backend, log_level)


def regridded_model(model: FrontEnd, change: GridChange, params: Any) -> Any:
    """Return a copy with changed grids, which takes the same parameters."""
    return model._regridded(change, params)


def nested_params(model: FrontEnd, params: Any) -> Any:
    """Return `params` with each place under its path of keys, however it was written."""
    return model._nested(params)


def description_of(model: FrontEnd, params: Any) -> str:
    """Return the text of `describe()`, for these parameters if they bear on it."""
    return model._description_at(params)


def own_value_of(model: FrontEnd, name: str, params: Any) -> Any:
    """Return the value that the model itself gives a parameter, or None."""
    return model._own_value(name, params)


def read_at_start(model: FrontEnd, params: Any) -> set[str]:
    """Return the parameters that say where people start, if no initial conditions do."""
    return model._read_at_start(params)


def subjects_of(model: FrontEnd, initial_conditions: Any, n_subjects: int | None) -> dict[str, Any]:
    """Return the arguments of `simulate` that say who starts where."""
    return model._subjects(initial_conditions, n_subjects)
