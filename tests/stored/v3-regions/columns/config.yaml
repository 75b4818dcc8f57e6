# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR
version: 3
fit:
  subjects: ../subjects.tsv
  where: []
  require: []
  na-values: []
  skip-missing: false
  resample: false
  new-sites: false
  within-person: false
  images: []
  test-where: []
  columns: ['?h_*']
  seed: []
  categorical: []
  outcome: ill
  group-scope: map
  loss: logistic
  alpha: []
  gamma: []
  pair:
  - [0.2, 0.8]
  covariates: []
  standardize: true
  max-iter: 10000
  threshold: balanced
  lambda: []
  n-lambdas: 4
  folds: 3
  select: min
  search: quick
  adjust: outcome
  calibrate: false
  adaptive: false
  adaptive-scope: fold
  tol: 1.0e-06
  cv-tol: 0.0001
  solver: auto
  eps-abs: 1.0e-06
  eps-rel: 0.0001
  blend: false
  random-seed: 0
  bootstrap: 0
