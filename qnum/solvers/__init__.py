"""Exact estimators, batched over replications."""
