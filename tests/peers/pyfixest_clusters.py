"""Freezes pyfixest's clustered standard errors. From the project's root:

python tests/peers/pyfixest_clusters.py > tests/peers/pyfixest_clusters.csv
"""

from importlib.metadata import version

import numpy as np
import pandas as pd

if __name__ == "__main__":
    import pyfixest

    data = pd.read_csv("derivations/fits/engel.csv")
    i = np.arange(1, len(data) + 1)
    data = data.assign(x=np.sin(i), w=np.exp(np.cos(3 * i)), g=i * i % 61)
    data["z"] = data.income + 300 * np.cos(i)
    common = {"data": data, "vcov": {"CRV1": "g"}}
    plain, instrumented = "foodexp ~ income + x", "foodexp ~ x | income ~ z"
    # Its interior-point solver must come close enough to put the fitted rows' residuals at zero.
    fits = {
        f"qr {tau}": pyfixest.quantreg(plain, quantile=tau, tol=1e-12, maxiter=500, **common)
        for tau in (0.2, 0.5, 0.7)
    }
    for name, formula in (("ols", plain), ("2sls", instrumented)):
        fits[name] = pyfixest.feols(formula, **common)
        fits[f"weighted {name}"] = pyfixest.feols(formula, weights="w", **common)
    print(f"# pyfixest {version('pyfixest')}\nfit,term,estimate,se")
    for name, fit in fits.items():
        for term in ("Intercept", "income", "x"):
            print(f"{name},{term.lower()},{fit.coef()[term]:.15g},{fit.se()[term]:.15g}")
