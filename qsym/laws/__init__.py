"""Probability laws: named, typed, mixed, or taken from SciPy and SymPy."""
