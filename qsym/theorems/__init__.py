"""A claim about many designs: which it covers, and how it compares with the derivation there."""
