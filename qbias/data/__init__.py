"""Reads data as people save it, and turns a formula into arrays."""
