from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx

import lowrank_lif as ll

CELL = ll.LIF(tau_m=10.0, v_th=15.0, v_reset=0.0, t_ref=2.0)
FORMULAS = [ll.diffusion.rate, ll.diffusion.cv, ll.diffusion.correlation_slope]


@pytest.mark.parametrize(
    ("mu", "sigma", "rate", "digits"),
    [(15, 1.5**0.5, 27.1095934379, 1e-9), (0, 15, 23.5975485, 1e-7), (22.5, 0.015, 77.00533, 1e-5)],
)
def test_known_rates(mu, sigma, rate, digits):
    assert ll.diffusion.rate(CELL, mu=mu, sigma=sigma) == pytest.approx(rate, abs=digits)


def test_the_papers_neuron():
    cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
    rate, cv, slope = (formula(cell, mu=12, sigma=5) for formula in FORMULAS)
    assert isinstance(rate, float)
    assert rate == pytest.approx(18.6395148, abs=1e-7)
    assert cv == pytest.approx(0.630887, abs=1e-6)
    assert slope == pytest.approx(0.74662, abs=1e-5)


@pytest.mark.parametrize(("mu", "sigma"), [(-10, 6), (3, 2.5), (14, 1), (25, 3), (0, 100)])
def test_against_plain_quadrature(mu, sigma):
    def inner(x):
        return quad(lambda y: np.exp(x * x - y * y) * erfcx(-y) ** 2, min(x, 0) - 8, x)[0]

    limits = -mu / sigma, (15 - mu) / sigma
    rate = 1 / (2 + 10 * np.sqrt(np.pi) * quad(lambda y: erfcx(-y), *limits)[0])
    cv = 10 * rate * np.sqrt(2 * np.pi * quad(inner, *limits)[0])
    gain = np.diff(ll.diffusion.rate(CELL, [mu - 1e-4, mu + 1e-4], sigma))[0] / 2e-4 / 1000
    expected = [1000 * rate, cv, 10 * sigma**2 * gain**2 / (cv**2 * rate)]
    np.testing.assert_allclose([f(CELL, mu, sigma) for f in FORMULAS], expected, rtol=1e-6)


def test_weak_noise_above_threshold():
    period = 2 + 10 * np.log(3)
    sigma = np.array([0, 1e-12, 1e-4])
    jitter = 10 * sigma * np.sqrt((1 / 7.5**2 - 1 / 22.5**2) / 2)
    np.testing.assert_allclose(ll.diffusion.rate(CELL, 22.5, sigma), 1000 / period, rtol=1e-9)
    np.testing.assert_allclose(ll.diffusion.cv(CELL, 22.5, sigma), jitter / period, rtol=1e-7)


def test_far_below_threshold_firing_is_poisson():
    assert [f(CELL, 13.5, 0.015) for f in FORMULAS] == pytest.approx([0, 1, 0], abs=1e-10)
    escape = 100 * 20 / np.sqrt(np.pi) * np.exp(-400) / (1 + 1 / 800)
    assert ll.diffusion.rate(CELL, -5, 1) == pytest.approx(escape, rel=1e-4, abs=0)
    assert ll.diffusion.rate(CELL, 15, 0) == 0
    assert np.isnan(ll.diffusion.cv(CELL, 15, 0))


def test_extremes_broadcast_and_stay_in_range():
    mu, sigma = np.array([-1e8, -50, 0, 14.999, 15, 16, 1e8])[:, None], np.logspace(-30, 8, 20)
    rate, cv, slope = (formula(CELL, mu, sigma) for formula in FORMULAS)
    assert rate.shape == (7, 20)
    assert np.all((rate >= 0) & (rate < 500) & (cv >= 0) & (slope >= 0) & (slope < 1))
    assert np.all(np.diff(rate, axis=0) >= 0)


def test_rest_and_drive_shift_the_mean():
    shifted = ll.LIF(tau_m=10.0, v_th=-55.0, v_reset=-70.0, t_ref=2.0, v_rest=-65.0, drive=3.0)
    for formula in FORMULAS:
        assert formula(shifted, 4, 5) == pytest.approx(formula(CELL, 12, 5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CELL, 1, -1), "sigma"),
        ((CELL, np.nan, 1), "mu"),
        ((CELL, [1, 2], [1, 2, 3]), "broadcast"),
        ((replace(CELL, v_min=-5.0), 1, 1), "v_min"),
        ((ll.QIF(10, 0, 10, 30, 0), 1, 1), "LIF"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ll.diffusion.rate(*arguments)
