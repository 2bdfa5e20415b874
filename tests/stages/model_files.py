"""Small model files for the tests of reading and compiling."""

import warnings
from contextlib import contextmanager

from lifestage.stages import build_stage, compile_num
from lifestage.stages.scope import NameScope

FLAT = """\
# Épargne: β is the discount factor.
parameters:
  β: 0.95
  crra: 2.0
  intérêt: 1.02
  z: [0.7, 1.3]
settings:
  tol: 1e-6
  top: 1e3
methods:
  default_grid: linspace
functions:
  utility: {inputs: [c], expr: "β*c**(1-crra)/(1-crra)"}
shocks:
  y: {shock_method: discrete, values: [z], probs: [0.5, 0.5]}
state:
  a:
    grid:
      min: 0
      max: [top]
      points: 5
  n: {grid: {type: int_range, start: 0, stop: 2}}
  on: {grid: {type: enum, values: [no, yes]}}
state_space:
  arrival: {dimensions: [a, n, on]}
  decision: {dimensions: [a, y]}
  continuation: {dimensions: [a]}
substages:
  arvl_to_dcsn: {functions: {cash: {expr: "intérêt*a + y + n*on"}}}
  cntn_to_dcsn: {methods: {optimization: EGM}}
"""

NESTED = """\
parameters: {beta: 0.9, gamma: 2, Pi: [[0.9, 0.1], [0.3, 0.7]], z: [1, 2]}
stage:
  name: Saver
  method: EGM
  kind: sequential
  parameters: {beta: [beta], r: 1.04}
  settings: {a_min: 0, a_max: 4, a_points: 5}
  methods: {compilation: eval, interp: linear}
  math:
    functions:
      u: "c**(1 - gamma)/(1 - gamma)"
      cash: "m = r*a + z[y]"
      both: {a_nxt: m - c, value: "u(c=c) + beta*a_nxt"}
    constraints: {budget: {expr: c <= m}}
    shocks:
      income:
        dimensions: [level]
        methods: {method: manual, shock_method: DiscreteMarkov}
        parameters: {transition_matrix: Pi, values: z}
    state_space:
      arvl:
        dimensions: [a, y]
        settings: {a_min: a_min}
        grid:
          a: {type: linspace, min: a_min, max: a_max, points: a_points}
          y: {start: 0, stop: 1}
      dcsn: {dimensions: [m], settings: {min: 1, max: 9, points: 3}}
      cntn: {dimensions: [a_nxt], grid: [0, 1, 5]}
movers:
  arvl_to_dcsn:
    type: forward
    source: arvl
    target: dcsn
    functions: [cash]
    shocks: [income]
    parameters: [r, z]
    inherit_settings: true
    methods: simulation
  cntn_to_dcsn:
    type: backward
    source: cntn
    target: dcsn
    functions: [both]
    required_grids: [arvl.a]
    inherit_parameters: true
    operator: {method: VFI}
"""


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


def compiled(config, **options):
    return compile_num(build_stage(config, **options))


def saved(folder, text, name="model.yml", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def function(definition, **parameters):
    return compiled({"parameters": parameters, "functions": {"f": definition}}).num.functions.f


def space(grids, perch=None, **top):
    config = {
        "state": {name: {"grid": grid} for name, grid in grids.items()},
        "state_space": {"arrival": {"dimensions": list(grids), **(perch or {})}},
    }
    return compiled(config | top).num.state_space.arrival


def shock(recipe, **top):
    return compiled({"shocks": {"y": recipe}, **top}).num.shocks.y


def optimisation(mover, **top):
    return NameScope(compiled({"substages": {"cntn_to_dcsn": mover}, **top})).optimisation()
