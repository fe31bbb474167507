"""b, m1 and m2 of a system as formulas, where its expectations close."""
