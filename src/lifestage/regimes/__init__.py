"""The Python front end: it checks a `Model` of `Regime`s and translates it for the engine.

A model passes through these modules in turn:

1. `forms`: the shape of each declaration.
2. `merging`: model-level slots go into the regimes, which become `Outline`s of `Rule`s.
3. `validation` and `boundaries`: each regime is complete, and the regimes fit together.
4. `translation`: outlines become Steps.
5. `parameters` and `axes`: at each solve, `params` become the Steps' inputs.
"""
