"""The `audit` command: a computed verdict on each statement and table of a paper."""
