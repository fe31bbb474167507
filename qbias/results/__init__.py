"""What the commands find, and its JSON."""
