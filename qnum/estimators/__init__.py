"""One class for each way to solve an estimator: for a fit, its bootstrap and a simulation."""
