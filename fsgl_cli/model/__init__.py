"""Estimators, folds, covariates, weights and metrics. Nothing here touches files."""
