"""A fit's further tables, as frames for CSV files."""

import pandas as pd

from qbias.results.fit import FitResult


def fit_frames(result: FitResult) -> dict[str, pd.DataFrame]:
    """By the file's name; only those that the result holds."""
    frames = {}
    if result.equal_slopes:
        frames["equal-slopes"] = pd.DataFrame(test.model_dump() for test in result.equal_slopes)
    if result.covariance:
        labels = pd.DataFrame(row.model_dump(include={"tau", "term"}) for row in result.rows)
        names = [
            row.term if row.tau is None else f"{row.term} at {row.tau:g}" for row in result.rows
        ]
        matrix = pd.DataFrame(result.covariance, columns=names)
        frames["covariance"] = pd.concat([labels, matrix], axis=1)
    if result.residuals:
        frames["residuals"] = pd.concat(
            pd.DataFrame({"row": each.rows, "tau": each.tau, "residual": each.values})
            for each in result.residuals
        )
    if result.predictions:
        frames["predictions"] = pd.DataFrame(row.model_dump() for row in result.predictions)
    return frames
