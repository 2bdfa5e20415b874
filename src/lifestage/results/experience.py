"""The Step that values what people get, where `Phased` sets that apart from what they plan."""

from collections.abc import Mapping
from dataclasses import replace

from lifestage.forward.routes import integrals_of, mass_axes
from lifestage.problem import Function, Phases, Step
from lifestage.results.run import Run
from lifestage.solvers.derived import extended


def experienced_step(run: Run, period: int, name: str) -> Step:
    """Return the Step with the true utility and transitions, and the aggregator of the plan.

    Its states are those on which mass lies, so carried states have axes.
    """
    problem = run.engine.problem
    phases = problem.periods[period][name]
    later = (problem.periods[problem.arrival(period, x)][x.name] for x in phases.move.targets)
    ahead = tuple(frozenset(axis.name for axis in mass_axes(each)) for each in later)
    symbols = tuple(run.targets[name].items())
    return run.engine.derived(phases.move, _experienced, phases, ahead, symbols)


def _experienced(
    move: Step,
    phases: Phases,
    ahead: tuple[frozenset[str], ...],
    symbols: tuple[tuple[str, str], ...],
) -> Step:
    targets = []
    for target, names in zip(move.targets, ahead, strict=True):
        laws = {name: law for name, law in target.laws.items() if name in names}
        read = move.upstream([*laws.values(), *filter(None, [target.scale])])
        states = tuple(axis for axis in target.states if axis.name in names)
        shocks = tuple(shock for shock in target.shocks if shock.draw in read)
        targets.append(replace(target, states=states, laws=laws, shocks=shocks))
    objective, functions = _planned_objective(phases, dict(symbols))
    return extended(
        move,
        functions,
        states=mass_axes(phases),
        integrals=tuple(integrals_of(phases)),
        targets=tuple(targets),
        objective=objective,
    )


def _planned_objective(
    phases: Phases, symbols: Mapping[str, str]
) -> tuple[str, dict[str, Function]]:
    """Return the objective of the `solve` phase as a symbol of `move`, and the functions it adds.

    What utility, a constraint or a transition reads is a fact, and comes from `move`. What only
    the aggregator reads, such as a discount factor, is a preference, and comes from `solve`.
    """
    plan, move = phases.solve, phases.move
    states = {axis.name: axis.name for axis in move.states}
    facts = {*states, *move.upstream([symbols["utility"], *move.constraints, *move.motion])}
    functions: dict[str, Function] = {}

    def moved(symbol: str) -> str:
        if (function := plan.functions.get(symbol)) is None:
            return symbol
        own = {**symbols, **states}.get(function.label, "")
        if own in facts:
            return own
        args = {key: moved(x) for key, x in function.args.items()}
        if (same := move.functions.get(own)) and (same.func, same.args) == (function.func, args):
            return own
        functions[f"<planned {symbol}>"] = replace(function, args=args)
        return f"<planned {symbol}>"

    return moved(plan.objective), functions
