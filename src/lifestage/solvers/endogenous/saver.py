"""One form of a Step, with all that its links are written from."""

from functools import cache, cached_property, partial
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from lifestage.problem import CONTINUATION, Chain, Function, Step, StepInputs
from lifestage.problem.chain import TableKind
from lifestage.solvers.derived import Lookup, derive, extended, shape_of
from lifestage.solvers.endogenous import amounts
from lifestage.solvers.endogenous.breakpoints import codes_and_gaps
from lifestage.solvers.endogenous.chains import Links
from lifestage.solvers.endogenous.conditions import Conditions
from lifestage.solvers.endogenous.continuation import SAVINGS_NODES, Continuation
from lifestage.solvers.endogenous.form import Form
from lifestage.solvers.endogenous.roles import SIGN, Names, Roles
from lifestage.solvers.endogenous.rows import Variant
from lifestage.solvers.endogenous.savings import SavingsGrid
from lifestage.solvers.endogenous.utility import utility_step
from lifestage.solvers.interface import SolverBuildContext

# Points that need all the nodes of a row of their own go in batches of about so many nodes.
_NODES_IN_A_BATCH = 2**16
# A node counts as so many where it is solved, if there is a root within utility.
_COST_OF_A_ROOT = 32


class Saver:
    """A choice between consuming and saving.

    Args:
        context: The back end.
        form: The Step.
        names: What the user said about the roles.
        savings: The rising nodes of savings, or None to have them chosen.
        compares: Whether to compare candidates, or to take the first one.
        kind: That of the tables of the grid's problems.

    Attributes:
        batch_sizes: The number of points whose rows are tested at once, and that are solved.
    """

    def __init__(
        self,
        context: SolverBuildContext,
        form: Form,
        names: Names,
        savings: np.ndarray | None,
        *,
        compares: bool = True,
        kind: TableKind = "stored",
    ) -> None:
        self.roles = roles = Roles(form, names)
        self.conditions = Conditions(roles, context.kernels_of)
        self.savings = SavingsGrid(roles, savings, is_branch=kind == "inlined")
        # If the action is savings, the laws read no state through it that they do not need.
        may_cancel = not self.savings.is_of_action
        self.continuation = Continuation(roles, context, self.savings.size, may_cancel=may_cancel)
        n_nodes = prod(axis.size for axis in roles.options) * self.savings.size
        costs = 1, _COST_OF_A_ROOT if form.within else 1
        self.batch_sizes = [int(np.clip(_NODES_IN_A_BATCH // (x * n_nodes), 4, 256)) for x in costs]
        self.links = cache(partial(self._links, compares, kind))
        self._nodes = cache(
            lambda sign: context.program_of(
                Chain(tuple(self.links(Variant(sign)).start), (SAVINGS_NODES,))
            )
        )
        self._smoothness: tuple[bool, bool] | None = None

    @cached_property
    def utility(self) -> Step:
        """The Step that has the inverse of marginal utility."""
        return utility_step(self.roles)

    def variant(
        self, inputs: StepInputs, beside: Variant | None = None, *, cancels: bool = True
    ) -> Variant:
        """Raise unless the conditions hold, and return what the links depend on.

        They share what they can with those of a branch `beside`.
        """
        sign, post_decision = self.conditions.verify(inputs), self.continuation.post_decision
        if self._smoothness is None:
            functions = {
                "<in savings>": amounts.breakpoints(self.roles),
                "<later>": self._later_switches(),
            }
            step = extended(self.roles.step, functions)
            in_savings, later = (shape_of(step, x, inputs).size for x in functions)
            self._smoothness = in_savings > 0, later == 0
        post, offered = None, beside.post if beside and beside.sign == sign else None
        if cancels and (post_decision.axes or offered):
            post = post_decision.at(inputs, partial(self.with_nodes, inputs), offered)
        return Variant(sign, post, *self._smoothness)

    def with_nodes(self, inputs: StepInputs) -> StepInputs:
        """Return the inputs with those that W reads besides."""
        sign = self.conditions.verify(inputs)
        return {
            **inputs,
            SIGN: np.float64(sign),
            SAVINGS_NODES: self._nodes(sign)(inputs, {}, 0)[0],
        }

    def _links(self, compares: bool, kind: TableKind, variant: Variant) -> Links:
        given = (
            self.roles,
            self.utility,
            self.continuation.step,
            self.savings,
            variant,
            self.batch_sizes,
        )
        return Links(*given, compares=compares, kind=kind)

    def _later_switches(self) -> Function:
        """Return the definition of a vector that is empty if all is smooth in the later actions."""
        step, later = self.roles.step, self.roles.form.later
        symbols = [step.objective, *step.motion] if later else []
        # V is interpolated linearly along any other state that they move.
        others = [
            law for t in step.targets for law in t.laws.values() if law not in self.roles.laws
        ]
        n_kinked = sum(self.roles.reads(law, axis) for law in others for axis in later)

        def body(at: Lookup) -> Any:
            def of(name: str, x: Any) -> list[Any]:
                return [at(symbol, {name: x, CONTINUATION: 0.0}) for symbol in symbols]

            codes = [codes_and_gaps(partial(of, axis.name), 0.0)[0] for axis in later]
            return jnp.concatenate([jnp.zeros(n_kinked), *codes])

        names = [axis.name for axis in later]
        return derive(step, "the laws", [*symbols, *names], body, [CONTINUATION], names)
