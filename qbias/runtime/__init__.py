"""Where a long run works, and how it survives an interruption."""
