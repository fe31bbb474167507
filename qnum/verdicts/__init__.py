"""Judges a claimed bias or MSE against the truth, extrapolated over a ladder of n."""
