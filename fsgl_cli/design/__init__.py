"""Who the subjects are, and the folds, permutations and resamples that follow from it."""
