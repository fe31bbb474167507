"""Two-stage designs, whose bias does not vanish: their limits and asymptotic variances."""
