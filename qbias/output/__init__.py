"""Tables and figures of a report: their content first, then one module for each medium."""
