"""Each default that the commands, the estimators and the model share."""

GROUPED_ALPHA, GAMMAS = 0.2, (0.2, 0.5, 0.8, 1.0)
N_LAMBDAS, FOLDS, SELECT, SEARCH = 30, 5, "min", "quick"
ADAPTIVE_SCOPE = "fold"
TOL, CV_TOL, MAX_ITER = 1e-6, 1e-4, 10_000
SOLVER, EPS_ABS, EPS_REL = "auto", 1e-6, 1e-4
RESAMPLES, COVERAGE = 2000, 0.9
N_GROUPS = 50  # of Ward's clustering, as in the paper
