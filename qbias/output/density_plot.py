"""The figure of each coefficient's exact density beside its normal approximation."""

from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from qbias.results.study import DensityCurve

_MOST_TAUS = 9


def density_figure(
    curves: Sequence[DensityCurve], new_figure: Callable[..., Figure] = Figure
) -> Figure | None:
    """A panel for each tau and term, with a line for each n. None if there are no curves."""
    taus = list(dict.fromkeys(curve.tau for curve in curves))[:_MOST_TAUS]
    terms = list(dict.fromkeys(curve.term for curve in curves))
    panels = [(tau, term) for tau in taus for term in terms]
    if not panels:
        return None
    across = len(terms) if len(terms) > 1 else min(len(taus), 3)
    down = -(-len(panels) // across)
    figure = new_figure(figsize=(max(3.4 * across, 5.0), 2.9 * down), layout="constrained")
    z = np.linspace(-4, 4, 161)
    for i, (tau, term) in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, i)
        normal = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        axes.fill_between(z, normal, color="0.88", label="normal")
        own = [curve for curve in curves if (curve.tau, curve.term) == (tau, term)]
        for curve, style in zip(own, cycle(["-", "--", ":", "-."])):
            error, density = np.array(curve.error) / curve.sd, np.array(curve.density) * curve.sd
            axes.plot(error, density, style, color="black", lw=1, label=f"exact, n = {curve.n}")
        title = term if tau is None else rf"{term}, $\tau$ = {tau:g}"
        axes.set(title=title, xlabel=r"error$\,/\sqrt{m_1/n}$", ylabel="density", ylim=(0, None))
        axes.legend(frameon=False, fontsize="x-small", loc="upper right")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
