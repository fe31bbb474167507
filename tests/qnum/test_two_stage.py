import numpy as np
import pytest
from scipy import optimize, stats

from qnum import fit_partial_probit
from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference.covariances import long_run
from qnum.parallel.streams import generator
from qnum.simulation import two_stage_samples as samples
from qnum.simulation.controls.two_stage import TwoStageControls
from qnum.simulation.runner import Runner
from qnum.simulation.two_stage import new_controlled_run, new_run
from qsym.core.errors import InputError
from qsym.model.estimators import ESTIMATORS
from qsym.results.derivation import read_tau
from qsym.two_stage.bivariate import Likelihood, bivariate_cdf
from qsym.two_stage.kim_muller import TwoStageOptions, read_kim_muller
from qsym.two_stage.lamarche import read_lamarche
from qsym.two_stage.stacked import second_order


def kim_muller(error="t(5)", values=None, estimator=None, **options):
    return read_kim_muller(error, estimator, values or {}, TwoStageOptions(**options))


def misreported(n=1500, seed=0, **values):
    data = samples.draw_lamarche(read_lamarche(None, None, values), generator(seed), 1, n)
    return data, data.V[0]


@pytest.mark.parametrize(
    "design",
    [
        kim_muller("chi2(6)", q=0.7),
        kim_muller("chi2(6)", first_stage="trimmed", q=1.0),
        kim_muller("chi2(6)", {"correlation": 0.5}, first_stage="qr"),
        kim_muller("chi2(6)", {"heteroskedasticity": 0.1}, q=-1.0),
        kim_muller("chi2(6)", q=-1.0, negative_q="literal"),
        kim_muller("chi2(6)", estimator="2sls"),
    ],
    ids=["ls", "trimmed", "qr", "reflected", "literal", "2sls"],
)
def test_simulation_finds_the_derived_limit_and_variance(design):
    # 4 standard errors; the rest allows for terms of order 1/n.
    found, limits = new_run(design, 0.3, 1500, 0).moments(700, Runner()), design.limits(0.3)
    variance, se = found.extras["variance"]
    assert (abs(found.bias - limits.bias) < 4 * found.bias_se + 0.02 * abs(limits.bias)).all()
    assert (abs(variance - limits.variance) < 4 * se + 0.04 * limits.variance).all()


@pytest.mark.parametrize(
    "design",
    [
        kim_muller("gumbel(0, 1)", {"correlation": 0.6}, q=0.3),
        kim_muller("exponential(1)", {"heteroskedasticity": 0.2}, q=-0.5, negative_q="literal"),
    ],
    ids=["correlated", "heteroskedastic"],
)
def test_each_control_has_mean_zero_within_4_se_in_small_samples(design):
    # At n = 20, the terms of order 1/n in Stein's identity are many standard errors.
    data = samples.draw_kim_muller(design, 0.25, generator(0), 30_000, 20)
    coef = samples.solver_in(design, 0.25).fit(data).coef
    controls = np.array(TwoStageControls(design, 0.25)(data, coef))[:, :, 0]
    assert len(controls) >= 14
    assert (abs(controls.mean(axis=1)) < 4 * stats.sem(controls, axis=1)).all()


def test_the_simulated_bias_is_its_limit_plus_b_over_n():
    # 4 standard errors, and 5% for the next term.
    design, n = kim_muller("gumbel(0, 1)", q=-1.0, negative_q="literal"), 250
    found = new_controlled_run(design, 0.25, n, 0).moments(12_000, Runner())
    b, se = second_order(design, 0.25).b, n * found.bias_se
    assert (abs(n * (found.bias - design.limits(0.25).bias) - b) < 4 * se + 0.05 * abs(b)).all()
    assert abs(b[0]) > 15 * se[0]


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("estimator", ["qrem", "3sqr", "naive", "reduced-form", "iqr"])
@pytest.mark.parametrize(
    ("error", "values"), [(None, {"effect": 3}), ("chi2(3)", {"false_positives": 0.05})]
)
def test_simulation_finds_the_probability_limits_within_4_se(estimator, error, values):
    design = read_lamarche(error, estimator, values)
    found = new_run(design, 0.5, 8000, 1).moments(30, Runner())
    assert (abs(found.bias - design.limits(0.5).bias) < 4 * found.bias_se).all()


@pytest.mark.parametrize("stage", ["ls", "trimmed", "qr"])
def test_estimated_errors_match_the_spread_across_samples(stage):
    design = kim_muller(first_stage=stage, q=0.6)
    data = samples.draw_kim_muller(design, 0.4, generator(2), 400, 800)
    fit = solver_for(design.estimator, read_tau(0.4), design.options).fit(data)
    se = np.sqrt(np.einsum("rjj->j", long_run(fit.solver.influence(fit), 0).covariance) / 400)
    assert se == pytest.approx(fit.coef.std(axis=0), rel=4 / np.sqrt(2 * 400))


def test_the_hac_covariance_is_the_quadratic_form_in_bartletts_weights():
    rows = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    weights = (1 - abs(np.subtract.outer(range(200), range(200))) / 6).clip(0)
    centred = (rows - rows.mean(axis=0)) / 200
    found = long_run(rows[None], 5).covariance[0]
    assert found == pytest.approx(centred.T @ weights @ centred)


def test_the_estimated_weight_tends_to_the_optimal_one():
    design = kim_muller(q="estimated")
    q = samples.estimator_for(design, 0.25)(generator(0), 30, 20_000)["q"]
    assert abs(q.mean() - design.limits(0.25).figures["q_optimal"]) < 4 * q.std() / 30**0.5 + 0.01


def test_two_endogenous_regressors_get_consistent_slopes():
    z, shocks = np.split(np.random.default_rng(0).normal(size=(20_000, 6)), 2, axis=1)
    Y, ones = z[:, :2] + z[:, 2:] + shocks[:, :2], np.ones((20_000, 1))
    y = Y @ [1.0, -2.0] + shocks.sum(axis=1)
    data = Data(y[None], np.hstack([ones, Y])[None], np.hstack([ones, z])[None])
    fit = solver_for(ESTIMATORS["2sqr"], read_tau(0.3), TwoStageOptions(q="estimated")).fit(data)
    se = np.sqrt(np.diag(long_run(fit.solver.influence(fit), 0).covariance[0]))
    assert (abs(fit.coef[0, 1:] - [1, -2]) < 4 * se[1:]).all() and se.max() < 0.03


@pytest.mark.parametrize("rho", [-0.99, -0.8, -0.2, 0.0, 0.5, 0.93, 0.995])
def test_the_bivariate_probability_equals_scipys(rho):
    points = np.random.default_rng(0).normal(scale=2, size=(30, 2))
    peer = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(points)
    assert bivariate_cdf(*points.T, rho) == pytest.approx(peer, abs=1e-9)


def test_the_likelihoods_derivatives_equal_differences_and_its_maximum_scipys():
    data, V = misreported(600)
    likelihood = Likelihood(data.W[0, :, 2], data.Z[0], V, np.linspace(0.5, 1.5, 600))

    def value(point):
        return likelihood.value(point)[0]

    def gradient(point):
        return likelihood.weights @ likelihood.derivatives(point, likelihood.value(point)[1])[0]

    point = np.array([0.2, 0.1, 0.8, 1.0, 1.5, 0.4])
    hessian = -likelihood.derivatives(point, likelihood.value(point)[1])[1]
    assert gradient(point) == pytest.approx(optimize.approx_fprime(point, value), abs=1e-4)
    assert hessian == pytest.approx(optimize.approx_fprime(point, gradient), abs=1e-4)
    peer = optimize.minimize(lambda point: -value(point), point)
    assert likelihood.maximise()[0] == pytest.approx(peer.x, abs=1e-3)


def test_a_first_step_that_cannot_be_trusted_says_so():
    data, V = misreported(false_negatives=0)
    assert "weakly identified" in " ".join(
        fit_partial_probit(data.W[0, :, 2], data.Z[0], V).problems
    )
    z, w, shock = np.random.default_rng(1).normal(size=(3, 3000))
    fit = fit_partial_probit((z + shock > 0) & (w + shock > 0), np.c_[z**0, z], np.c_[w**0, w])
    assert "boundary" in " ".join(fit.problems)


def test_a_bad_treatment_or_no_exclusion_is_refused():
    data, V = misreported()
    with pytest.raises(InputError, match="must be binary"):
        fit_partial_probit(2 * data.W[0, :, 2], data.Z[0], V)
    with pytest.raises(InputError, match="exclusion restriction"):
        fit_partial_probit(data.W[0, :, 2], data.Z[0], data.Z[0, :, :2])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["qrem", "3sqr"])
@pytest.mark.long
def test_the_sandwich_matches_the_spread_across_samples_when_the_first_step_matters(estimator):
    coefs, variances, solver = [], [], solver_for(ESTIMATORS[estimator], read_tau(0.5))
    for seed in range(120):
        fit = solver.fit(misreported(2500, seed, effect=3)[0])
        coefs.append(fit.coef[0])
        variances.append(solver.influence(fit)[0].var(axis=0) / 2500)
    spread = np.std(coefs, axis=0)
    assert np.sqrt(np.mean(variances, axis=0)) == pytest.approx(spread, rel=3 / np.sqrt(2 * 120))
