"""The sentences of an appendix's proposition, proof and corollary. `qsym.proofs` has the formulas."""
