"""The formulas of a proposition, its proof and its corollary, in the notation of a paper."""
