"""Formulas that someone else states, read and compared with the derived ones."""
