"""The endogenous grid method, with or without discrete and further continuous choices.

It solves a Step whose one continuous action splits resources M between consumption c and savings
a, where the objective is u(c) + W(a). Both c and a are counted from their least feasible values.

`structure` rewrites a Step into such a `form`, and `automatic` picks one for the inputs. `roles`
finds the action and the state, `limits` reads M from the constraints, and `conditions` tests the
rest. `continuation` gives W and its slope at fixed `savings`, `reading` the targets through
`cells`, and `post_decision` spares it what cancels out. `utility` inverts the Euler equation, and
`envelope` picks the best of its solutions, or `own_row` finds the only one. `rows`, `chains` and
`options` join these formulas into one plan, `method` runs it, and `audit` checks its answer.
`envelope_condition` carries slopes through the other stages of a period.
"""
