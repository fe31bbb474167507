"""The command line."""

from qbias.cli.app import main, run

__all__ = ["main", "run"]
