"""Monte Carlo moments of an estimator, with control variates."""
