"""Translate stages and their `problem:` block to the engine's Steps.

`links`, `exits` and `wiring` say which stage follows which, and `statement` what each one chooses
and maximises. `steps` and `decision` write a stage as two Steps in the terms of `symbols`, and
`translation` lays them out over time.
"""
