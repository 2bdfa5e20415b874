"""Translate stages and their `problem:` block to the engine's Steps.

`links`, `exits` and `wiring` say which stage follows which. `statement` gathers a stage's `draws`,
`controls`, `laws` and payoff. `steps` and `decision` write a stage as two Steps in the terms of
`symbols`, and `translation` lays them out over time.
"""
