"""Computer algebra of bounded size: pieces, integrals, ratios and assumptions."""
