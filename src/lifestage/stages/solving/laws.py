"""The law of each state: from the `problem:` block, a shock, a forward mover, or a namesake."""

from collections.abc import Collection, Mapping

from lifestage.spaces.spelling import check_among
from lifestage.stages.movers import end_perches
from lifestage.stages.notes import note
from lifestage.stages.scope import Formula
from lifestage.stages.solving.draws import Draw
from lifestage.stages.solving.reader import StageReader
from lifestage.stages.tree import Section, place_of, section_at, subset


def arrival_laws(stage: StageReader, draws: list[Draw]) -> dict[str, Formula]:
    """Return the law of each decision state."""
    bound = [name for draw in draws for name in (*draw.levels, draw.number) if name]
    variables = list(dict.fromkeys([*stage.dimensions("arvl"), *bound, *stage.time]))
    given, states = section_at(stage.keys, "arrival"), stage.dimensions("dcsn")
    _check_dimensions(given, states)
    laws = {}
    for name in states:
        if name in given:
            laws[name] = stage.term(given, name, variables)
            continue
        term = (
            None if name in bound else mover_output(stage, "arvl_to_dcsn", name, states, variables)
        )
        if term is None and name not in variables:
            raise stage.missing(
                stage.scope.space("dcsn").place,
                f"Nothing gives the decision state `{name}` a value.",
                f"arrival: {{{name}: <an expression in {', '.join(variables)}>}}",
            )
        laws[name] = term or _plain(stage, name)
        if unknown := laws[name].unknown(variables):
            shock = next(iter(stage.model.math.shocks), "")
            raise stage.missing(
                laws[name].place,
                f"The law of `{name}` reads `{unknown[0]}`, which is no arrival state, shock "
                f"or parameter.{stage.hint(unknown[0], variables)}",
                f"shocks: {{{shock or unknown[0]}: {{value: {unknown[0]}}}}}"
                if shock
                else f"arrival: {{{name}: <an expression in {', '.join(variables)}>}}",
                f"\nor declare it as a shock:\nshocks:\n  {unknown[0]}: "
                "{shock_method: normal, mean: 0, std: 0.1}",
            )
    return laws


def transition_law(
    stage: StageReader, variables: list[str], controls: list[str], perch: str, name: str
) -> Formula:
    """Return the law of a continuation state, which may read `variables`."""
    for laws in stated_laws(stage, perch):
        if name in laws:
            return stage.term(laws, name, [*variables, *stage.dimensions(perch)])
    term = mover_output(stage, f"dcsn_to_{perch}", name, stage.dimensions(perch), variables)
    unknown = term.unknown(variables) if term else []
    if name in variables and (term is None or (unknown and name in controls)):
        return _plain(stage, name)
    if term is None:
        raise stage.missing(
            stage.scope.space(perch).place,
            f"Nothing gives the continuation state `{name}` a value.",
            f"transition: {{{name}: <an expression in {', '.join(variables)}>}}",
        )
    if unknown:
        raise stage.missing(
            term.place,
            f"The law of `{name}` reads `{unknown[0]}`, which is no decision state, control or "
            f"parameter.{stage.hint(unknown[0], variables)}",
            default_lines(unknown[0]),
            "\nor give the law under `transition`.",
        )
    return term


def stated_laws(stage: StageReader, perch: str) -> list[Section]:
    """Return the block's laws for a continuation perch: its branch's, then the common ones."""
    ends, given = end_perches(stage.model), section_at(stage.keys, "transition")
    branches = [key for key in given if isinstance(given[key], Mapping)]
    common = subset(given, [key for key in given if key not in branches])
    _check_dimensions(common, [x for end in ends for x in stage.dimensions(end)])
    for key in branches:
        if not {key, f"cntn_{key}"} & {*ends}:
            raise place_of(given, key).error(f"There is no branch `{key}`. Use one of {ends}.")
    own = [given[key] for key in branches if perch in (key, f"cntn_{key}")]
    for laws in own:
        _check_dimensions(laws, stage.dimensions(perch))
    return [*own, common]


def mover_output(
    stage: StageReader, mover: str, name: str, states: list[str], variables: Collection[str]
) -> Formula | None:
    """Return the output of a forward mover that gives the state `name`, if there is one."""
    model = stage.model.movers.get(mover, stage.model)
    scope = stage.mover_scope(model)
    spare = ["transition"] if mover == "dcsn_to_cntn" else []
    outputs = [
        (output or _state_named(function, states), formula)
        for function in model.listed or [x for x in spare if x in stage.model.math.functions]
        for output, formula in scope.function(function, variables).items()
    ]
    named = [x for wanted in (name, f"{name}_out") for output, x in outputs if output == wanted]
    unnamed = [term for output, term in outputs if output is None and name == states[0]]
    # A mover may list helpers, such as utility, beside the law.
    unnamed.sort(key=lambda x: (x.label in ("utility", "u_func"), bool(x.unknown(variables))))
    if not named and len(unnamed) > 1 and not unnamed[1].unknown(variables):
        text = f"`{unnamed[0].label}` is taken as the law of `{name}`, not `{unnamed[1].label}`."
        note(unnamed[1].place, f"{text} Name the results to settle that.")
    if (
        not (named or unnamed)
        and name in variables
        and name not in section_at(stage.keys, "controls")
    ):
        for output, term in outputs:
            label = output or term.label
            if name in label.split("_") and not _state_named(label, states):
                text = f"`{name}` stays as it is, since `{label}` is no state at that perch."
                note(term.place, f"{text} To move it, name the result `{name}_out`.")
    return next(iter(named or unnamed), None)


def default_lines(control: str) -> str:
    """Return the lines of a `problem:` block that state a choice, for a message."""
    return (
        f"controls: {{{control}: {{min: 0, max: <an expression>}}}}\n"
        f"reward: <an expression in {control}>\ndiscount: <a parameter>"
    )


def _plain(stage: StageReader, name: str) -> Formula:
    return stage.scope.formula(name, stage.model.place, [name])._replace(label=name)


def _check_dimensions(laws: Section, states: list[str]) -> None:
    for name in laws:
        check_among(name, states, f"`{name}` is no state there.", place_of(laws, name).error)


def _state_named(label: str, states: Collection[str]) -> str | None:
    """Return the state of which `label` names the law, if any."""
    return next((x for x in (label, label.removesuffix("_out")) if x in states), None)
