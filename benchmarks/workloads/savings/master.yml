# The `savings` workload of models.py, at its full size.
name: savings
parameters: {beta: 0.96, crra: 2.5, r: 0.03, bequest_weight: 4.0}
settings: {n_wealth: 1000, n_consumption: 1000, n_income: 9, n_years: 60}
methods: {optimization: {method: VFI, grid_search: true}}

math:
  functions:
    utility: "x**(1 - crra) / (1 - crra)"
    survival: "0 if t >= n_years - 1 else 1 - 0.0005*exp(0.08*t)"

problem:
  horizon: n_years
  links:
    - {source: alive, target: fate}
    - {source: fate, target: alive, next_period: true}
  stages:
    alive:
      shocks: {income: {given: income}}
      controls: {c: {grid: c}}
      constraints: ["c <= wealth"]
      transition: {wealth: "(1 + r)*(wealth - c) + exp(income + 0.03*t - 0.0006*t**2)"}
      reward: utility(x=c)
      discount: beta
    fate:
      shocks: {}
      reward: (1 - survival(t=t)) * bequest_weight * utility(x=wealth + 2)
      discount: survival(t=t)
