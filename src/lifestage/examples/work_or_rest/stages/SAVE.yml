stage:
  name: Save
  method: EGM
  math:
    functions:
      saving: "a_nxt = m - c"
    state_space:
      arvl: &cash
        dimensions: [m]
        grid:
          m: {type: linspace, min: 0.1, max: most, points: points}
      dcsn: *cash
      cntn:
        dimensions: [a_nxt]
        grid:
          a_nxt: {type: linspace, min: 0, max: most, points: points}

movers:
  dcsn_to_cntn: {functions: [saving]}
