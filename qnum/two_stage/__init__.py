"""Two-stage quantile estimators: fits, covariances, simulation and verdicts."""
