"""The design: regressors, score and estimator, as read and checked."""
