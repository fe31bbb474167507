import numpy as np
import pytest
from scipy import stats

from qsym.core.errors import ConditionError
from qsym.laws.reading import read_law
from qsym.two_stage.first_stage import expect, first_stage, published_trimmed_stage
from qsym.two_stage.kim_muller import TwoStageOptions, read_kim_muller, transmission
from qsym.two_stage.lamarche import read_lamarche
from qsym.two_stage.reading import read_two_stage


def limits(error, tau, **options):
    return read_kim_muller(error, None, {}, TwoStageOptions(**options)).limits(tau)


@pytest.mark.parametrize(("tau", "heavy"), [(0.05, -0.0724), (0.25, 0.5377), (0.5, 0.8106)])
def test_the_optimal_weight(tau, heavy):
    assert limits("normal(0, 1)", tau).figures["q_optimal"] == pytest.approx(0, abs=1e-9)
    best = limits("t(3)", tau, q="optimal")
    assert best.figures["q"] == pytest.approx(heavy, abs=5e-5)
    assert best.variance[2] < limits("t(3)", tau, q=heavy + 0.02).variance[2]


def test_an_inconsistent_first_stage_reaches_only_the_intercept():
    assert list(transmission()) == [1, 0, 0]


def test_the_trimmed_stage_tends_to_the_trimmed_mean_and_not_the_winsorised_one():
    law = read_law("lognormal(0, 1)", {}, "the error")
    grid = stats.lognorm(1).ppf((np.arange(400_000) + 0.5) / 400_000)
    winsorised = grid.clip(*np.quantile(grid, [0.25, 0.75]))
    stage = first_stage(law, "trimmed", 0.25)
    assert stage.limit == pytest.approx(stats.trim_mean(grid, 0.25), rel=1e-6)
    assert published_trimmed_stage(law, 0.25).limit == pytest.approx(winsorised.mean(), rel=1e-5)
    variance = expect(law, lambda x: stage.influence(x) ** 2, stage.cuts)
    assert variance == pytest.approx(winsorised.var() / 0.5**2, rel=1e-4)


def test_least_squares_has_no_limit_without_a_variance_but_trimming_has():
    with pytest.raises(ConditionError, match="finite variance"):
        limits("cauchy(0, 1)", 0.5)
    assert limits("cauchy(0, 1)", 0.5, first_stage="trimmed").bias == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("effect", "limit"), [(-0.2, -0.20), (1, 1.03), (3, 3.51)])
def test_the_two_step_estimator_misses_a_large_effect(effect, limit):
    found = read_lamarche(None, "qrem", {"effect": effect, "zeta_v": 0, "zeta_e": 0}).limits(0.5)
    assert (found.truth + found.bias)[2] == pytest.approx(limit, abs=0.005)


def test_inverse_quantile_regression_is_consistent_without_misreporting():
    assert not read_lamarche("t(3)", "iqr", {"false_negatives": 0}).limits(0.75).bias.any()


def test_a_limit_that_the_quadrature_cannot_resolve_is_refused():
    with pytest.raises(ConditionError, match="too narrow"):
        read_lamarche("normal(0, 0.2)", "qrem", {"effect": 3}).limits(0.25)


def test_the_heaviest_tail_that_is_allowed_still_has_its_variance():
    design = read_kim_muller("t(2.4)", "2sls", {}, TwoStageOptions())
    ratio = design.limits(0.5).variance[2] / limits("normal(0, 1)", 0.5, q=0.0).variance[2]
    assert ratio == pytest.approx(stats.t(2.4).var(), rel=1e-6)


LEANING = "pdf: piecewise(1/4 + u*(1 - u^2)/2, abs(u) < 1, exp(1 - abs(u))/4)"


def test_a_mean_equal_to_the_winsorised_mean_need_not_be_the_trimmed_mean():
    # The tails cancel, and u times the density integrates to 1/3 - 1/5 between the quartiles.
    law = read_two_stage("kim-muller", LEANING).error
    assert first_stage(law, "ls", 0.25).limit == pytest.approx(2 / 15)
    assert published_trimmed_stage(law, 0.25).limit == pytest.approx(2 / 15)
    assert first_stage(law, "trimmed", 0.25).limit == pytest.approx(4 / 15)


@pytest.mark.parametrize(
    ("error", "q", "lacks"),
    [
        ("t(5)", "1", None),
        (LEANING, "1", None),
        ("t(3)", "1", "for a third moment."),
        ("lognormal(0, 1)", "1", "for a mean that equals the winsorised mean."),
        ("normal(0, 1)", "-1", "for a positive q."),
    ],
)
def test_a_design_outside_kim_and_mullers_assumptions_is_named(error, q, lacks):
    notes = read_two_stage("kim-muller", error, first_stage="trimmed", q=q).limits(0.5).notes
    assert notes[0].endswith(lacks) if lacks else not notes


def test_with_no_effect_the_two_step_variance_is_a_plain_quantile_regressions():
    # E Phi(0.1 + z)^k is the chance that k normals of variance 2 and covariance 1 are below 0.1.
    both = stats.multivariate_normal(cov=[[2, 1], [1, 2]]).cdf([0.1, 0.1])
    spread = both - stats.norm.cdf(0.1 / np.sqrt(2)) ** 2
    found = read_lamarche(None, "qrem", {"effect": 0, "zeta_v": 0}).limits(0.5)
    assert found.variance[2] == pytest.approx(np.pi / 2 / spread, rel=1e-3)
    assert not found.notes
    assert "A3" in read_lamarche(None, "qrem", {"effect": 0}).limits(0.5).notes[-1]
