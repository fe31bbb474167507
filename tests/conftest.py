import json
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.register_profile("deep", settings.get_profile("quick"), max_examples=5000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """Values computed apart from the project, where they lie beside the checkout."""
    path = Path(__file__).parents[2] / "shared" / "reference.json"
    if not path.exists():
        pytest.skip("the folder of reference values is not beside the checkout")
    return json.loads(path.read_text(encoding="utf-8"))


FAMILY_EXAMPLES = [
    *("normal(1, 2)", "uniform(-1, 3)", "exponential(2)", "t(7)", "cauchy(0, 0.25)"),
    *("logistic(0, 2)", "laplace(0, 1)", "gumbel(1, 2)", "lognormal(0.5, 0.5)", "gamma(2.5, 2)"),
    *("chi2(3)", "beta(2, 3.5)", "weibull(1.5, 2)", "triangular(0, 1, 2.5)", "pareto(8, 2)"),
    *("frechet(8)", "rayleigh(2)", "halfnormal(1)", "invgamma(9, 2)", "loglogistic(8)"),
    *("skewnormal(3)", "gennormal(3)", "fisher(5, 20)", "hypsecant(0, 1)", "gompertz(0.5)"),
]


@pytest.fixture
def family_examples():
    return FAMILY_EXAMPLES


@pytest.fixture(params=FAMILY_EXAMPLES)
def family_example(request):
    return request.param
