shocks:
  income: {shock_method: rouwenhorst, rho: 0.92, sigma: 0.15, n_points: [n_income]}
state:
  wealth: {grid: {type: linspace, min: 0.5, max: 60, points: [n_wealth]}}
state_space:
  arrival: {dimensions: [income, wealth]}
  decision: {dimensions: [income, wealth]}
  continuation: {dimensions: [income, wealth]}
