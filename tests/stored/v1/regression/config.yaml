# Every setting of this result. Repeat it: fsgl run config.yaml --out DIR
version: 1
fit:
  subjects: ../subjects.tsv
  skip-missing: false
  resample: false
  images: [../maps.nii.gz]
  outcome: score
  mask: ../mask.nii.gz
  group-scope: map
  fusion: ../fusion.npz
  loss: squared
  pair:
  - [1.0, 0.8]
  lambda: [20.0]
  n-lambdas: 30
  folds: 2
  select: min
  covariates: [age, site]
  adaptive: false
  adaptive-scope: fold
  standardize: true
  diagnosis: dx
  tol: 1.0e-06
  cv-tol: 0.0001
  max-iter: 10000
  solver: auto
  eps-abs: 1.0e-06
  eps-rel: 0.0001
  random-seed: 0
  bootstrap: 0
