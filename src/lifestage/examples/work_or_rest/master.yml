# Each year a person sees a wage offer, works or rests, and then splits cash between
# consumption and savings. JOB is a branching stage, in the nested dialect.
name: work_or_rest
horizon: 30

parameters: {beta: 0.96, R: 1.03, benefit: 0.3, effort: 0.5, effort_growth: 0.03, wage_risk: 0.3}
settings: {most: 20, points: 400}

math:
  functions:
    utility: "log(c)"

problem:
  terminal: 5 * utility(c=benefit + a/5)
  initial: {a: 0}
  stages:
    JOB:
      choice: job # 0 is work and 1 is rest, in the order of the perches
      reward: -(effort + effort_growth*t) * (job == 0)
    SAVE:
      controls: {c: {min: 0, max: m}}
      reward: utility(c=c)
      discount: beta
