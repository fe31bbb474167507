"""One function for each command. The command line calls these too."""
