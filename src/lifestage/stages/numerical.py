"""Turn a model's `math` into its `num`: callables, grids and the nodes of shocks."""

from collections.abc import Mapping
from typing import Any

from lifestage.stages.compilations import DeadFunction, ModelFunction
from lifestage.stages.methods import OPTIMIZATION
from lifestage.stages.movers import mover_models, perch_models
from lifestage.stages.notes import gathering
from lifestage.stages.references import UndefinedNameError
from lifestage.stages.representation import FunctionalProblem
from lifestage.stages.scope import NameScope
from lifestage.stages.state_space import Perches
from lifestage.stages.tree import (
    Section,
    as_tree,
    merge,
    place_of,
)


@gathering()
def compile_num(
    problem: FunctionalProblem, methods: Mapping[str, Any] | None = None
) -> FunctionalProblem:
    """Fill `problem.num`, and that of its movers and perches, and return the problem.

    Args:
        problem: The model. It is read anew, so changes made since it was built take effect.
        methods: Entries that first replace those of `problem.methods`.
    """
    if problem.stage is None and not problem.perches:  # It was made by hand.
        problem.refresh()
        problem.perches = perch_models(problem)
        problem.movers = mover_models(Section(), problem, set())
    if methods:
        changes = as_tree(methods, "the methods given")
        merge(problem.methods, changes)
        impose(problem, changes)
    problem.refresh()
    scope = NameScope(problem)
    numbers = [(problem, _numbers(scope))]
    parts = (*problem.movers.values(), *problem.perches.values())
    numbers += [(part, _numbers(NameScope(part, outer=scope))) for part in parts]
    scope.optimisation()
    for model, parts_of_num in numbers:
        model.num.update(parts_of_num)
        model.is_compiled = True
    return problem


def impose(stage: FunctionalProblem, methods: Section) -> None:
    """Let the optimisation that `methods` names rank above the mover's, unless that enumerates."""
    slot = next((slot for slot in OPTIMIZATION.slots if methods.get(slot) is not None), None)
    if slot is None or stage.stage is not None:
        return
    before = NameScope(stage).optimisation()
    if before is None or before.name != "discrete_choice":
        for key in {slot, *(key for key in OPTIMIZATION.slots if key in stage.methods)}:
            stage.methods[key] = as_tree(methods[slot], place=place_of(methods, slot))
        stage.imposes = True


def _numbers(scope: NameScope) -> dict[str, Section]:
    math = scope.model.math
    return {
        "functions": _callables(scope, "functions"),
        "constraints": _callables(scope, "constraints"),
        "state_space": Perches({perch: scope.space(perch) for perch in math.state_space}),
        "shocks": Section({name: scope.shock(name) for name in math.shocks}),
    }


def _callables(scope: NameScope, part: str) -> Section:
    callables, written = Section(), scope.model.math[part]
    for name in written:
        try:
            if part == "constraints":
                linked = scope.linked_constraint(name, None)
            else:
                definition = scope.library.definition(name)
                scope.library.inputs_of(definition, place_of(written, name))  # Finds cycles.
                linked = scope.library.link(definition, None)
        except UndefinedNameError as error:
            callables[name] = DeadFunction(error)
            continue
        method = scope.compilation(linked.definition, is_constraint=part == "constraints")
        function = callables[name] = ModelFunction(linked, scope.constant, method)
        for position, output in enumerate(function.outputs or ()):
            if f"{name}_{output}" not in written:
                callables[f"{name}_{output}"] = function.output(position)
    return callables
