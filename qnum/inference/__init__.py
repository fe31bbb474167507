"""Standard errors and feasible bias corrections, for one sample or a batch of them."""
