"""A distribution as initial conditions: a weighted subject at each state that has mass."""

import numpy as np

from lifestage.exceptions import InvalidInitialConditionsError
from lifestage.forward.distribution import Masses, Population
from lifestage.forward.starts import starts_table
from lifestage.io.tables import Table
from lifestage.results.aggregation import cohort_sizes
from lifestage.results.cross_section import CrossSection, cross_section_record
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.people_record import PeopleRecord
from lifestage.solvers.points import points_at


@starts_table.register
def _of_distribution(distribution: Distribution) -> Table:
    """Return the living of a stationary distribution, or those who enter one by age."""
    record = known_record(distribution_record(distribution))
    if record.is_stationary:
        return _of_cross_section(distribution.cross_section())
    assert record.starts is not None
    return table_of(record, _population(record).placed(*record.starts))


@starts_table.register
def _of_cross_section(cross_section: CrossSection) -> Table:
    people, growth = cross_section_record(cross_section)
    record, sizes = known_record(people), cohort_sizes(people, growth)
    masses = openings(record).items()
    return table_of(record, {x: sizes[x[0]] * mass for x, mass in masses if is_alive(record, *x)})


def known_record(people: PeopleRecord) -> DistributionRecord:
    """Return the record of a distribution that people can start from, or raise."""
    if type(people) is not DistributionRecord:
        raise InvalidInitialConditionsError(
            "People can start only from the result of model.distribution(), or its cross-section, "
            "outside JAX's transformations. For a panel, pass rows of to_dataframe()."
        )
    return people


def openings(record: DistributionRecord) -> Masses:
    """Return the mass with which each period opens, before anyone moves on within it."""
    return _population(record).openings([*record.cohorts.values()])


def is_alive(record: DistributionRecord, period: int, name: str) -> bool:
    """Return whether a Step has people. A life cycle's last may, if it has states or actions."""
    step = record.problem.periods[period][name].move
    return bool(step.targets or (not record.is_stationary and (step.states or step.actions)))


def _population(record: DistributionRecord) -> Population:
    solved = next(iter(record.cohorts.values())).chooser.solved
    return Population(solved, None, lambda _: None)


def table_of(record: DistributionRecord, masses: Masses) -> Table:
    """Return a row for each state that has some of the masses."""
    weights = np.concatenate([mass[mass > 0] for mass in masses.values()])
    columns, start = {"regime_name": np.empty(len(weights), object)}, 0
    for (period, name), mass in masses.items():
        grids, index = record.grids[name][period], np.flatnonzero(mass > 0)
        rows, start = slice(start, start + len(index)), start + len(index)
        points = points_at(grids.states, grids.inputs, index)
        columns["regime_name"][rows] = name
        if not record.is_stationary:
            columns.setdefault("age", np.empty(len(weights)))[rows] = record.ages[period]
        for axis in grids.states:
            # Labels, since another model may have other codes.
            own = (
                np.array(axis.labels, object)[points[axis.name]]
                if axis.labels
                else points[axis.name]
            )
            column = columns.setdefault(axis.name, np.full(len(weights), np.nan))
            columns[axis.name] = column = column.astype(object) if axis.labels else column
            column[rows] = own
    table = starts_table(columns)
    table.own_weights = weights
    return table
