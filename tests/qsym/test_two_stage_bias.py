import numpy as np
import pytest
from scipy import stats

from qsym import ConditionError, derive, read_design
from qsym.two_stage.reading import read_two_stage
from qsym.two_stage.stacked import second_order, stacked_population


def design(error=None, **options):
    return read_two_stage("kim-muller", error, **options)


@pytest.mark.parametrize(
    "model",
    [
        design("lognormal(0, 1)", values={"correlation": 0.5, "centred": 1}),
        design("gumbel(0, 1)", q="-0.5", negative_q="literal"),
        design("gumbel(0, 1)", estimator="2sls"),
        pytest.param(design("chi2(6)", q="-0.5"), marks=[pytest.mark.slow, pytest.mark.long]),
        pytest.param(design("t(5)", q="optimal"), marks=[pytest.mark.slow, pytest.mark.long]),
        pytest.param(
            design(values={"heteroskedasticity": 0.1}), marks=[pytest.mark.slow, pytest.mark.long]
        ),
    ],
    ids=["correlated", "literal", "2sls", "reflected", "optimal", "heteroskedastic"],
)
def test_the_stacked_system_has_the_limit_and_variance_of_the_influence_functions(model):
    population, limits = stacked_population(model, 0.3), model.limits(0.3)
    assert population.root[:3] == pytest.approx(limits.truth + limits.bias, abs=1e-9)
    assert np.diag(population.total("m1"))[:3] == pytest.approx(limits.variance, rel=1e-6)
    # Two normal instruments leave the slopes unbiased to every order, by a mirror symmetry.
    assert not second_order(model, 0.3).b[1:].any()


def test_at_q_1_the_intercept_has_a_plain_regressions_bias_and_that_of_the_spare_instrument():
    """The first stage's error along the spare instrument is noise of variance γ² var(V)/n."""
    plain = derive(read_design("gumbel(0, 1)", x=["normal(0, 1)"] * 2)).at(0.3, 101).b[0]
    log_slope = np.exp(-stats.gumbel_r.ppf(0.3)) - 1
    expected = float(plain) - 0.5**2 * stats.gumbel_r.var() * log_slope / 2
    assert second_order(design("gumbel(0, 1)"), 0.3).b[0] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (design(q="estimated"), "estimated q"),
        (design(q="optimal"), "q = 0"),
        (design(values={"autocorrelation": 0.3}), "independent rows"),
        (design(first_stage="trimmed"), "not for a trimmed"),
        (design(first_stage="qr"), "not for a quantile"),
        (design("t(2)"), "finite variance"),
        (design("laplace(0, 1)"), "the second stage's step turns, the density of u has a kink"),
        (read_two_stage("lamarche"), "only the limit"),
    ],
)
def test_each_design_without_b_has_its_own_reason(model, cause):
    with pytest.raises(ConditionError, match=cause):
        second_order(model, 0.5)
