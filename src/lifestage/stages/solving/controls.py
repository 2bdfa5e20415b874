"""What a stage chooses: the controls of its `problem:` block, or else the default one."""

from typing import NamedTuple

import numpy as np

from lifestage.stages.movers import end_perches
from lifestage.stages.notes import check_keys
from lifestage.stages.scope import Formula
from lifestage.stages.solving.laws import default_lines, mover_output
from lifestage.stages.solving.reader import StageReader
from lifestage.stages.state_space import Dimension
from lifestage.stages.tree import Place, Section, place_of, section_at


class Control(NamedTuple):
    """A choice between two `limits`, among `values`, or among the nodes of `grid`.

    With none of these, it is positive and as great as the constraints allow.
    """

    place: Place
    limits: tuple[Formula, Formula] | None = None
    values: tuple[float, ...] = ()
    grid: Dimension | None = None

    @property
    def is_interval(self) -> bool:
        """Whether it may take any value between two limits."""
        return not (self.values or self.grid)

    @property
    def has_codes(self) -> bool:
        """Whether its values are 0, 1, ..."""
        return bool(self.values) and self.values == tuple(range(len(self.values)))


def read_controls(stage: StageReader, variables: list[str]) -> dict[str, Control]:
    """Return the controls that the block lists. Their limits may read `variables`."""
    listed = section_at(stage.keys, "controls")
    for name in listed:
        if name in (*stage.dimensions("dcsn"), *stage.time):
            raise place_of(listed, name).error(f"`{name}` is a state. Rename the control.")
    return {name: _control(stage, listed, name, variables) for name in listed}


def free_name(stage: StageReader) -> str | None:
    """Return the one free name in the transition of a lone stage with nothing stated."""
    if stage.keys or not stage.is_lone or end_perches(stage.model) != ["cntn"]:
        return None
    states, ends = [*stage.dimensions("dcsn"), *stage.time], stage.dimensions("cntn")
    terms = filter(None, (mover_output(stage, "dcsn_to_cntn", name, ends, states) for name in ends))
    free = list(dict.fromkeys(name for term in terms for name in term.unknown(states)))
    if len(free) > 1 or (not free and stage.model.problem is None):
        names = " and ".join(f"`{name}`" for name in free)
        found = f"has the free names {names}" if free else "has no free name"
        raise stage.missing(
            stage.model.place,
            f"The file does not say what is chosen, and its transition {found}.",
            default_lines(free[0] if free else "c"),
        )
    return free[0] if free else None


def default_payoff(stage: StageReader, control: str, variables: list[str]) -> Section:
    """Return the `reward` and the `discount` of a stage for which nothing is stated."""
    if not stage.scope.has("beta"):
        raise stage.missing(
            stage.model.place, "There is no parameter `beta`.", default_lines(control)
        )
    for name in ("utility", "u_func"):
        if name in stage.scope.library.holders:
            formula, *others = stage.scope.function(name, variables).values()
            free = [x for x in formula.variables if x not in variables]
            if not others and len(free) + (control in formula.variables) == 1:
                reward = f"{name}({(free or [control])[0]}={control})"
                return Section({"reward": reward, "discount": "beta"}, stage.model.place)
    raise stage.missing(
        stage.model.place,
        f"There is no function `utility` or `u_func` of `{control}` and the states alone.",
        default_lines(control),
    )


def _control(stage: StageReader, listed: Section, name: str, variables: list[str]) -> Control:
    spec, place = section_at(listed, name), place_of(listed, name)
    check_keys(spec, ("min", "max", "values", "grid"))
    kinds = [key for key in ("min", "max", "values", "grid") if spec.get(key) is not None]
    if kinds == ["min", "max"]:
        others = [other for other in variables if other != name]
        low, high = (stage.term(spec, key, others) for key in kinds)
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
                else stage.number(stage.term(Section({"values": item}, place), "values", ()), {})
            )
            values += np.ravel(found).astype(float).tolist()
        if not (values and np.isfinite(values).all()):
            raise place.error(f"The values of `{name}` must be finite numbers. Correct them.")
        return Control(place, values=tuple(values))
    spaces = [stage.scope.space(perch) for perch in end_perches(stage.model)]
    for space in spaces if kinds == ["grid"] else ():
        if spec["grid"] in space.dimensions:
            return Control(place, grid=space.axis(spec["grid"]))
    ends = [x for space in spaces for x in space.dimensions]
    raise place.error(
        f"The control `{name}` needs both `min` and `max`, or a list of `values`, or `grid` "
        f"with one of the continuation states {ends}. Write it as in `{{min: 0, max: m}}`."
    )
