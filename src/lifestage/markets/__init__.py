"""Economies in motion: paths in calendar time between two steady states, and their Jacobians.

`lives` solves and moves each cohort under parameters that `schedule` lays out by date. `news`
differentiates one period, and `fake_news` strings those derivatives into Jacobians. `transition`
clears the user's `conditions` with both, after `ending` has found the last steady state.
"""
