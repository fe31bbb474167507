"""The `fit` command: its settings, its run and its report."""
