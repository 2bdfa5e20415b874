# Saving over 40 years against persistent income risk, in the flat dialect.
name: saving

parameters: {beta: 0.96, crra: 2.0, R: 1.03, persistence: 0.9, risk: 0.1}

functions:
  utility: {inputs: [c], expr: "c**(1 - crra) / (1 - crra)"}

shocks:
  z: {shock_method: rouwenhorst, rho: [persistence], sigma: [risk], n_points: 5}

state:
  a: {grid: {type: linspace, min: 0, max: 30, points: 301}}
  m: {grid: {type: linspace, min: 0.2, max: 34, points: 339}}

# Log income z takes the nodes of the shock. On arrival it is last year's.
state_space:
  arrival: {dimensions: [a, z]}
  decision: {dimensions: [m, z]}
  continuation: {dimensions: [a, z]}

substages:
  arvl_to_dcsn: {functions: {cash: {expr: "m = R*a + exp(z)"}}}
  dcsn_to_cntn: {functions: {save: {expr: "a = m - c"}}}
  cntn_to_dcsn: {methods: {optimization: EGM}}

problem:
  horizon: 40
  shocks: {z: {given: z}}
  controls: {c: {min: 0, max: m}}
  reward: utility(c)
  discount: beta
  terminal: 10 * utility(1 + a/10)
  initial: {a: 0, z: 0}
