"""The settings of a command, from a file, flags or keywords."""
