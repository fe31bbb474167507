"""What every layer shares: errors, symbols, the reader of expressions, and bounds on work."""
