"""The upper envelope of one row, for log utility and a given continuation value."""

import jax
import jax.numpy as jnp

from lifestage.solvers.endogenous import envelope


def best_split(savings, level, slope, resources, visits_all=False):
    count, eaten = len(savings), jnp.where(slope > 0, 1 / slope, jnp.inf)
    columns = [jnp.asarray(x) for x in (savings, level, slope, eaten, jnp.log(eaten))]

    def node(j):
        return envelope.Node(*(column[j] for column in columns))

    low, high, course = envelope.interval(node, jnp.arange(count), count)
    highest, lowest = jax.lax.cummax(high), jax.lax.cummin(low, reverse=True)

    def best(cash):
        def split(j):
            here, other = node(j), node(envelope.neighbour(j, count))
            own = jnp.where(cash > here.resources, course[j], envelope.STAYS)
            return envelope.split(cash, here, other, own, j == count - 1, utility)

        if visits_all:
            values = split(jnp.arange(count)).value
            return split(jnp.argmax(jnp.where((low <= cash) & (cash <= high), values, -jnp.inf)))
        bounds = highest.__getitem__, lowest.__getitem__
        j, _ = envelope.best_node(
            cash, count, lambda j: (low[j], high[j]), bounds, lambda j: split(j).value
        )
        return split(j)

    return jax.vmap(best)(jnp.asarray(resources))


def utility(consumption):
    return jnp.log(consumption), 1 / consumption
