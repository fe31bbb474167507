"""Finite-sample moments by numerical integration, with no simulation."""
