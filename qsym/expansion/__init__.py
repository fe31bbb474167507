"""The stochastic expansion and its delta calculus, for any design."""
