"""What a front end hands over for one call: its Problem, with one set of parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lifestage.problem import Inputs
from lifestage.solvers.engine import Engine

# Opens the symbol of an input that describes the next period, such as the nodes of a process then.
AHEAD = "next "


@dataclass(frozen=True)
class Run:
    """A model with one set of parameters, in the engine's terms.

    Attributes:
        engine: The Problem and its kernels.
        inputs: The parameters, grids and ages of each Step.
        model: The model, which snapshots describe.
        params: The parameters as the user gave them.
        flat_params: The same as `[regime]["function__parameter"]`.
        targets: `[regime][name]` is the symbol of a function or constraint in the regime's
            `move` Step. Regimes are in declaration order.
        distributed: The states whose grids a solve shares out over devices.
        labelled: `[regime][state][label]` is a value, for labelled states that are no codes.
        is_phased: Whether what people get may differ from what they plan.
    """

    engine: Engine
    inputs: Inputs
    model: Any
    params: Any
    flat_params: Mapping[str, Mapping[str, Any]]
    targets: Mapping[str, Mapping[str, str]]
    distributed: tuple[str, ...] = ()
    labelled: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    is_phased: bool = False
