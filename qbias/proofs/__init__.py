"""The sentences of a proposition, its proof and its corollary. `qsym.proofs` has the formulas."""
