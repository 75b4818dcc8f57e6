# The ABIDE analysis of Beer et al. (arXiv:1801.06594). docs/validation.md says what to download
# and how to make the mask. Copy this file into the folder that holds them.
#
# This approximates the paper's cohort and split. It used 219 males of Cerliani et al. (2015),
# split 175 to 44; the public table's complete male cases are a somewhat larger set.
version: 3
out: results
subjects: Phenotypic_V1_0b_preprocessed1.csv
id-column: SUB_ID
where: SEX=1
na-values: [-9999]
skip-missing: true                    # rows whose FILE_ID is no_filename, or not downloaded
bold: func/{FILE_ID}_func_preproc.nii.gz  # CCS, band-passed, no global signal regression
mask: sensorimotor.nii.gz
split: {test-fraction: 0.2}

seedmap: {seed: thalamus}
cluster-groups: {n-groups: 50}
fit:
  outcome: SRS_RAW_TOTAL
  covariates: [AGE_AT_SCAN, FIQ, SITE_ID, EYE_STATUS_AT_SCAN, func_mean_fd]
  categorical: [EYE_STATUS_AT_SCAN]
  pair: [[0.2, 0.8]]
  adaptive: true
  # The paper fits the pilot once, before tuning. That makes its cross-validated error
  # optimistic, though not its test scores. fsgl's default is `fold`.
  adaptive-scope: training-set
  diagnosis: DX_GROUP
  positive: 1                         # autism; 2 is control
compare: {}                           # the paper's Table 3
