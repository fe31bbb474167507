"""The derivation of b, m1 and m2: values, formulas and steps."""
