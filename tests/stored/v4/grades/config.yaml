# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR
version: 4
fit:
  subjects: ../subjects.tsv
  join: []
  na-values: []
  where: []
  require: []
  require-any: []
  carry-over: []
  skip-missing: false
  resample: false
  new-sites: false
  within-person: false
  images: [./../maps.nii.gz]
  test-where: []
  columns: []
  seed: []
  categorical: []
  outcome: grade
  mask: ../mask.nii.gz
  group-scope: map
  loss: squared
  order: [mild, moderate, severe]
  alpha: []
  gamma: []
  pair:
  - [1.0, 0.5]
  covariates: []
  spline: []
  map-covariates: []
  standardize: true
  max-iter: 10000
  lambda: []
  n-lambdas: 4
  folds: 3
  fewer-folds: false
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
