"""Draws from a system of equations, and solves it in each sample."""
