# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR
version: 3
fit:
  subjects: ../subjects.tsv
  where: []
  require: []
  na-values: []
  skip-missing: false
  resample: false
  site: site
  new-sites: false
  within-person: false
  images: []
  test-where: []
  connectomes: ../stack.npy
  columns: []
  seed: []
  categorical: []
  outcome: y
  group-scope: map
  loss: squared
  alpha: []
  gamma: []
  pair:
  - [0.2, 0.8]
  covariates: []
  standardize: true
  max-iter: 10000
  lambda: []
  n-lambdas: 4
  folds: 3
  select: min
  search: quick
  adjust: both
  calibrate: true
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
