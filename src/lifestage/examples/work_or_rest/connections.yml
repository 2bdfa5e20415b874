intra_period:
  - {source: JOB, target: SAVE, source_perch_attr: cntn_work, branch_key: work}
  - {source: JOB, target: SAVE, source_perch_attr: cntn_rest, branch_key: rest}
inter_period:
  - {source: SAVE, target: JOB, mapping: {a_nxt: a}}
