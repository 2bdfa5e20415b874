"""Simulate a panel on many workers. A subject's path does not depend on who shares its batch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifestage.exceptions import PyLCMError
from lifestage.forward.panel import Block, Simulator, Starts
from lifestage.planner.expr import SUBJECTS
from lifestage.runs.fingerprint import Fingerprint, fingerprint
from lifestage.runs.workers import Workers

# Unless the size of a batch is given, there are at most this many.
_BATCHES = 32


def run_in_batches(simulator: Simulator, executor: Any, starts: Starts) -> list[Block]:
    """Return the same panel as `Simulator.run`, with batches of subjects run by an executor."""
    count = sum(len(group.subjects) for group in starts.values())
    size = simulator.batch_size or max(SUBJECTS.size, -(-count // _BATCHES))
    batches = (_some(starts, first, first + size) for first in range(0, count, size))
    # A worker needs to know only whether there is a handler.
    shared = replace(simulator, on_fault=simulator.on_fault and (lambda _: None))
    workers = Workers(executor, shared, sameness=_fingerprint)
    found = defaultdict(list)
    for blocks, faults in workers.map(_run_batch, batches):
        for fault in faults:
            assert simulator.on_fault is not None
            simulator.on_fault(fault)
        if blocks is None:
            raise faults[-1]
        for block in blocks:
            found[block.period, block.name].append(block)
    order = ((period, name) for period, name, _ in simulator.engine.problem.active)
    return [_joined(found.pop(place)) for place in order if place in found]


def _fingerprint(simulator: Simulator) -> Fingerprint:
    return fingerprint(simulator.engine.problem, simulator.inputs)


def _some(starts: Starts, first: int, stop: int) -> Starts:
    """Return the starts of the subjects in a range of numbers."""
    rows = {
        k: np.flatnonzero((x.subjects >= first) & (x.subjects < stop)) for k, x in starts.items()
    }
    return {place: starts[place].part(own) for place, own in rows.items() if own.size}


def _run_batch(simulator: Simulator, starts: Starts) -> tuple[list[Block] | None, list[Exception]]:
    """Return the panel and the failed checks, which the caller handles. The last may be fatal."""
    faults: list[Exception] = []
    try:
        return replace(simulator, on_fault=simulator.on_fault and faults.append).run(starts), faults
    except PyLCMError as error:
        return None, [*faults, error]


def _joined(blocks: Sequence[Block]) -> Block:
    """Return one block of several in the same place, with all arrivals at the front."""

    def column(parts: Sequence[np.ndarray]) -> np.ndarray:
        pairs = list(zip(parts, (block.n_arrivals for block in blocks), strict=True))
        return np.concatenate([*(x[:n] for x, n in pairs), *(x[n:] for x, n in pairs)])

    return blocks[0]._replace(
        subjects=column([block.subjects for block in blocks]),
        n_arrivals=sum(block.n_arrivals for block in blocks),
        values=column([block.values for block in blocks]),
        points={x: column([block.points[x] for block in blocks]) for x in blocks[0].points},
    )
