"""The defaults that the commands, the estimators and the model share."""

# The grid of penalties
GROUPED_ALPHA = 0.2  # with groups; without them alpha is 1
GAMMAS = (0.2, 0.5, 0.8, 1.0)
N_LAMBDAS = 30
ADAPTIVE_SCOPE = "fold"

# Tuning
FOLDS = 5
SELECT = "min"
SEARCH = "quick"

# The solvers
SOLVER = "auto"
MAX_ITER = 10_000
TOL = 1e-6  # the relative duality gap of the final fit
CV_TOL = 1e-4  # the relative duality gap of the tuning fits
EPS_ABS = 1e-6  # the reference solver's absolute tolerance
EPS_REL = 1e-4  # the reference solver's relative tolerance

# Intervals
RESAMPLES = 2000  # bootstrap draws
COVERAGE = 0.9  # of prediction intervals

# Permutations
USUAL_LEVEL = 0.05  # of significance
DIRECT_PERMUTATIONS = 4999
STABILITY_PERMUTATIONS = 99  # of localize's method that refits

N_GROUPS = 50  # of Ward's clustering, as in the paper
N_SLICES = 6  # in a figure of a volume
