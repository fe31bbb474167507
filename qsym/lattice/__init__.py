"""The terms that a step score adds when its sum lives on a lattice."""
