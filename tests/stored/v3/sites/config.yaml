# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR
version: 3
fit:
  subjects: ../subjects.tsv
  where: []
  require: []
  na-values: []
  skip-missing: false
  resample: false
  person: person
  family: family
  site: site
  new-sites: false
  within-person: false
  images: [../maps.nii.gz]
  test-where: []
  categorical: []
  outcome: score
  mask: ../mask.nii.gz
  group-scope: map
  loss: squared
  alpha: []
  gamma: []
  pair:
  - [1.0, 0.5]
  covariates: [age]
  standardize: true
  max-iter: 10000
  lambda: [2.0]
  n-lambdas: 30
  folds: 5
  select: min
  search: staged
  adjust: both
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
