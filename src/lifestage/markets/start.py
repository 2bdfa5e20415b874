"""The population with which a path starts."""

from typing import Any, NamedTuple

import numpy as np

from lifestage._warnings import warn
from lifestage.exceptions import InvalidInitialConditionsError, InvalidParamsError
from lifestage.forward.distribution import Masses, Population
from lifestage.forward.starts import starts_table
from lifestage.io.tables import Table
from lifestage.markets.steady_state import SteadyState
from lifestage.results.aggregation import cohort_sizes
from lifestage.results.cross_section import CrossSection, cross_section_record
from lifestage.results.distribution import Distribution, distribution_record
from lifestage.results.distribution_record import DistributionRecord
from lifestage.results.log import Log
from lifestage.results.starting import known_record, openings, table_of
from lifestage.runs.distributing import weighted_starts


class Start(NamedTuple):
    """The population at date 0.

    Attributes:
        masses: The mass with which each period opens, by member of its cohort.
        has_newborns: Whether those of the first age are among them, or enter as later ones do.
        sizes: The size of the cohort in each period.
    """

    masses: Masses
    has_newborns: bool
    sizes: np.ndarray


def start_from(first: SteadyState, initial: Any, growth: float) -> Start:
    """Return the people of `initial`, or else of the first steady state, on the latter's grids."""
    sizes = cohort_sizes(first.record, growth)
    if initial is None:
        return Start(first.openings, first.is_endless, sizes)
    record = _record_of(initial, growth)
    is_alike = record is not None and record.is_stationary == first.is_endless
    if not (first.is_endless or (record and is_alike and record.ages == first.record.ages)):
        raise InvalidInitialConditionsError(
            "With ages, `initial` must be a distribution over the model's ages, as distribution() "
            "gives it. The newborns go in initial_conditions."
        )
    if record is None or not is_alike:
        return Start(_placed(first, starts_table(initial), 1.0), True, sizes)
    masses = openings(record)
    if not all(_has_same_grid(record, first, *place) for place in masses):
        masses = _placed(first, table_of(record, masses), sum(x.sum() for x in masses.values()))
    return Start(masses, True, sizes)


def _record_of(initial: Any, growth: float) -> DistributionRecord | None:
    if isinstance(initial, Distribution):
        return known_record(distribution_record(initial))
    if not isinstance(initial, CrossSection):
        return None
    people, own = cross_section_record(initial)
    if own != growth:
        raise InvalidParamsError(
            f"`initial` has growth={own}, but the path has growth={growth}. Give both the same."
        )
    return known_record(people)


def _placed(steady: SteadyState, table: Table, total: float) -> Masses:
    """Return some subjects on a steady state's grids, with a mass of `total`."""
    starts = weighted_starts(steady.record.run, table, None, log := Log(None))
    assert starts is not None
    population = Population(steady.solved, log.on_fault, warn)
    masses = {place: total * mass for place, mass in population.entering(*starts).items()}
    population.report([population.cohort(*place, mass) for place, mass in masses.items()])
    return masses


def _has_same_grid(record: DistributionRecord, steady: SteadyState, period: int, name: str) -> bool:
    own = steady.record.grids.get(name, {}).get(period)
    return own is not None and record.grids[name][period].difference(own) is None
