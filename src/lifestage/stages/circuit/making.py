"""Make circuits: from a master with its stages and connections, or as a view of any Problem."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from lifestage.problem import Problem
from lifestage.stages.circuit.periods import ModelCircuit, Period, join, stated_circuit
from lifestage.stages.circuit.stage import Stage
from lifestage.stages.notes import gathering
from lifestage.stages.solving.assembly import Assembly, assemble
from lifestage.stages.solving.cache import TranslationCache
from lifestage.stages.solving.links import Link
from lifestage.stages.solving.wiring import reached, wire
from lifestage.stages.tree import Place, Source


@gathering()
def initialize_model_Circuit(
    master_config: Any,
    stage_configs: Mapping[str, Any],
    connections_config: Any = None,
    overlay: Any = None,
) -> ModelCircuit:
    """Return the circuit of a model, with its own copy of each stage in each period.

    Args:
        master_config: The master, as a file or a dict.
        stage_configs: Each stage by alias, likewise.
        connections_config: The connections, likewise.
        overlay: A `problem:` block and values that override the master's, likewise.
    """
    return circuit_of(
        assemble(master_config, stage_configs, connections_config, overlay), TranslationCache()
    )


@gathering()
def compile_all_stages(circuit: ModelCircuit) -> None:
    """Compile the models of every stage in a circuit."""
    for period in circuit.periods_list:
        for stage in period.stages.values():
            stage.build_computational_model()


def circuit_of(assembly: Assembly, cache: TranslationCache) -> ModelCircuit:
    """Return the circuit of a model that has been read."""
    models = assembly.models
    network = wire(models, assembly.connections)
    closing = [link for link in network.links[-1] if link.next_period]
    circuit = stated_circuit(assembly.name, cache, closing)
    active = reached(models, network)
    # A stage that nothing ever reaches stays, so that the Eulerian check names it.
    idle = set(models).difference(*active)
    for t, aliases in enumerate(active):
        circuit.add_period(period := Period(t))
        for alias in (x for x in models if x in aliases or x in idle or not aliases):
            period.add_stage(alias, stage := Stage(alias))
            stage.model = deepcopy(models[alias])
    periods = circuit.periods_list
    for t, links in enumerate(network.links):
        for link in (x for x in links if x.source in periods[t].stages):
            later = t + (link.next_period and not network.is_infinite)
            if later < len(periods) and link.target in periods[later].stages:
                join(circuit, periods[t], periods[later], link)
    return circuit


def circuit_view(problem: Problem) -> ModelCircuit:
    """Return a circuit with a stage for each Step in each period. Its stages have no model."""
    circuit, place = ModelCircuit(), Place(Source("the model"))
    for t, active in enumerate(problem.periods):
        circuit.add_period(period := Period(t))
        for name, phases in active.items():
            period.add_stage(name, Stage(name, branching=len(phases.solve.targets) > 1))
    periods = circuit.periods_list
    for t, active in enumerate(problem.periods):
        for name, phases in active.items():
            for target in phases.solve.targets:
                link = Link(name, target.name, bool(target.lag), place)
                join(circuit, periods[t], periods[problem.arrival(t, target)], link)
    return circuit
