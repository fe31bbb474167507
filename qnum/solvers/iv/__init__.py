"""Instrumental-variable quantile regression: exact minimisers, and the estimators around them."""
