stage:
  name: Job
  kind: branching
  method: discrete_choice
  math:
    functions:
      working: "m = R*a + wage"
      resting: "m = R*a + benefit"
    shocks:
      wage: {shock_method: lognormal, mean: 0, std: wage_risk, n_points: 41, width: 4}
    state_space:
      arvl:
        dimensions: [a]
        grid: &assets
          a: {type: linspace, min: 0, max: most, points: points}
      dcsn: {dimensions: [a, wage], grid: *assets}
      cntn_work: &cash
        dimensions: [m]
        grid:
          m: {type: linspace, min: 0.1, max: most, points: points}
      cntn_rest: *cash

movers:
  arvl_to_dcsn: {shocks: [wage]}
  dcsn_to_cntn_work: {path: work, functions: [working]}
  dcsn_to_cntn_rest: {path: rest, functions: [resting]}
  cntn_to_dcsn: {source: [cntn_work, cntn_rest]}
