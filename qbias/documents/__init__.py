"""The `appendix` command: studies or saved results as one document."""
