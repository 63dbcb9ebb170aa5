import numpy as np
import pytest
from scipy import signal, stats

import pipewarden as pw
from pipewarden_transient_leak import glrt, improvements, planning
from pipewarden_transient_leak.noise import Autoregression
from pipewarden_transient_leak.spectra import Spectra, judge

N = 16
PLACES = np.linspace(0, 1, 80)
SIGNATURES = np.exp(1j * np.outer(PLACES, 2.0 * np.arange(1, N + 1)))
COVARIANCE = 0.8 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N))) + 0j


def white(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def noise(rng, *shape):
    return white(rng, *shape, N) @ np.linalg.cholesky(COVARIANCE).T


def statistic(method, records, y, z):
    covariance = improvements.WhitenedCovariance(records, SIGNATURES)
    if method == "ld-rscm":
        return improvements.ld_rscm_finite(covariance, y, z, 0.001)
    tests = {"ld-pooled": improvements.ld_pooled, "ld-scm": glrt.ld_scm, "rd-scm": glrt.rd_scm}
    return tests[method](covariance, z, 0.001)


@pytest.mark.parametrize(
    ("method", "records"),
    [
        ("ld-pooled", 60),
        ("ld-pooled", 10),
        ("ld-scm", 60),
        ("ld-scm", 20),
        ("ld-rscm", 80),
        ("ld-rscm", 16),
        ("rd-scm", 20),
    ],
)
def test_false_alarms_keep_their_rate(method, records):
    rng = np.random.default_rng(1)
    p_values = []
    for _ in range(60):
        quiet, (y, z) = noise(rng, records), noise(rng, 100, 2).swapaxes(0, 1)
        judged = z if method == "ld-rscm" else (y + z) / np.sqrt(2)
        p_values.append(statistic(method, quiet, y, judged).p_value)
    low, high = (stats.binom.ppf(q, 6000, rate) for q, rate in ((1e-3, 0.012), (1 - 1e-3, 0.025)))
    assert low < np.sum(np.less(p_values, 0.02)) < high


@pytest.mark.parametrize("method", ["ld-pooled", "ld-scm", "rd-scm"])
def test_the_smallest_area_is_found_nine_times_in_ten(method):
    rng, found = np.random.default_rng(2), []
    for _ in range(20):
        records, z = noise(rng, 100), noise(rng, 50)
        z += statistic(method, records, None, z).smallest[30] * SIGNATURES[30]
        found.append(statistic(method, records, None, z).p_value < 0.001)
    assert np.mean(found) == pytest.approx(0.9, abs=0.06)


def test_ld_scm_is_equation_9():
    rng = np.random.default_rng(3)
    records, z = noise(rng, 40), noise(rng) + 0.3 * SIGNATURES[30]
    inverse = np.linalg.inv(records.T @ records.conj())
    delta = np.array(
        [
            (g.conj() @ inverse @ z).real ** 2
            / ((1 + z.conj() @ inverse @ z) * (g.conj() @ inverse @ g)).real
            for g in SIGNATURES
        ]
    )
    spectra = Spectra([z, noise(rng)], records, SIGNATURES, PLACES)
    scores = judge(spectra, "ld-scm", published=True).scores
    assert scores**2 == pytest.approx((2 * (40 - N) + 3) * delta / (1 - delta))


@pytest.mark.parametrize(("count", "published"), [(70, False), (20, True)])
def test_ld_rscm_is_algorithm_2(count, published):
    rng = np.random.default_rng(4)
    records, (y, z) = noise(rng, count), noise(rng, 2) + 0.3 * SIGNATURES[30]
    sample = records.T @ records.conj() / count
    scale, solved = np.trace(sample).real / N, np.linalg.solve(sample, SIGNATURES.T).T
    best = np.argmax((solved.conj() @ y).real ** 2 / (solved.conj() * SIGNATURES).sum(axis=1).real)
    g, options = SIGNATURES[best], []
    for rho in np.linspace(0.02, 1 - 1e-8, 50):
        inverse = np.linalg.inv((1 - rho) * sample / scale + rho * np.eye(N))
        once, twice = (g.conj() @ inverse @ g).real, (g.conj() @ inverse @ inverse @ g).real
        kept = 1 - N / count + rho * np.trace(inverse).real / count
        variance = scale / (2 * (1 - rho)) * (1 - rho * twice / once) / kept**2
        matched = (g.conj() @ inverse @ z).real
        options.append((once / variance, matched**2 / once / variance, matched / once))
    _, chi2, area = max(options)
    verdict = judge(Spectra([y, z], records, SIGNATURES, PLACES), "ld-rscm", published=published)
    assert (verdict.place, verdict.area) == pytest.approx((PLACES[best], area))
    assert verdict.p_value == pytest.approx(stats.chi2.sf(chi2, 1), rel=1e-4)


def test_theorems_1_and_2_predict_the_statistic():
    rng, g, rho = np.random.default_rng(5), SIGNATURES[30], 0.3
    at_rest, scores = [], []
    for _ in range(300):
        records = noise(rng, 32)
        sample = records.T @ records.conj()
        w = np.linalg.solve((1 - rho) * N * sample / np.trace(sample) + rho * np.eye(N), g)
        gain, variance = (w.conj() @ g).real, (w.conj() @ COVARIANCE @ w).real / 2
        at_rest.append(variance / gain)
        scores.append(0.5 * gain / np.sqrt(variance))
    variance, merit = planning.asymptotics(COVARIANCE, g[None], 32, rho)
    found = stats.ncx2.sf(stats.chi2.isf(0.001, 1), 1, np.square(scores)).mean()
    assert variance == pytest.approx(np.mean(at_rest), rel=0.03)
    assert planning.detection_probability(merit, 0.5) == pytest.approx(found, abs=0.02)
    assert merit < planning.oracle_merit(COVARIANCE, g[None])


def test_the_oracle_in_white_noise_is_a_matched_filter():
    merit = planning.oracle_merit(2 * np.eye(N), SIGNATURES[:1])
    assert planning.smallest_area(merit, 0.001, sides=1) == pytest.approx(
        (3.0902 + 1.2816) / 4, rel=1e-4
    )


@pytest.mark.parametrize("area", [0.0, 4e-5])
def test_measured_spectra_are_fitted_at_complex_frequencies(rig, area):
    rng, s = np.random.default_rng(6), 0.3 + 0.5j * np.arange(1, 41)
    real = rig.pipe.adjusted({"wave_speed": 1040.0, "friction": 0.027, "unsteady_friction": 1.0})
    real = real.leaking(350, area)
    inflow = 1 / real.response([pw.Channel("q", "flow", 1000)], s)
    tests = real.response(rig.sensors, s) * inflow + 2 * white(rng, 2, 40, 3)
    verdict = judge(Spectra.measured(rig.pipe, rig.sensors, s, tests, 2 * white(rng, 30, 40, 3)))
    assert verdict.alarm == bool(area)
    if area:
        assert verdict.place == pytest.approx(350, abs=10)
        assert verdict.area == pytest.approx(area, rel=0.15)


def test_the_autoregression_whitens_noise_that_passes_between_sensors():
    drive = np.random.default_rng(7).standard_normal((20_000, 2))
    first = signal.lfilter([1], [1, -0.8], drive[:, 0])
    values = np.column_stack([first, 100 * (drive[:, 1] + 0.5 * np.roll(first, 1))])
    cycles = np.array([0.01, 0.1, 0.4])
    delay = np.exp(-2j * np.pi * cycles)
    mixing = np.array([[[1 / (1 - 0.8 * d), 0], [50 * d / (1 - 0.8 * d), 100]] for d in delay])
    whitened = Autoregression.fitted([values]).whitener(cycles) @ mixing
    assert np.linalg.svd(whitened, compute_uv=False) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "method", "message"),
    [
        ((np.ones(N), np.eye(N)[:5], SIGNATURES, PLACES), "ld-scm", "too few.*ld-pooled"),
        ((np.ones(N), np.eye(N)[:5], SIGNATURES, PLACES), "ld-rscm", "at least 16 noise records"),
        ((np.ones(N + 1), np.eye(N), SIGNATURES, PLACES), "ld-pooled", "one length"),
        ((np.full(N, np.nan), np.eye(N), SIGNATURES, PLACES), "ld-pooled", "finite"),
        ((np.ones(N), np.eye(N), SIGNATURES, PLACES[::-1]), "ld-pooled", "rising order"),
        ((np.ones(N), np.zeros((3, N)), SIGNATURES, PLACES), "ld-pooled", "all zero"),
        ((np.ones(N), np.eye(N), SIGNATURES, PLACES), "pooled", "There are ld-pooled"),
    ],
)
def test_unusable_spectra_are_refused(arguments, method, message):
    with pytest.raises(pw.InputError, match=message):
        judge(Spectra(*arguments), method)


def test_the_published_ld_rscm_makes_up_no_second_test():
    rng = np.random.default_rng(8)
    spectra = Spectra(noise(rng) + SIGNATURES[30], noise(rng, 70), SIGNATURES, PLACES)
    assert judge(spectra, "ld-rscm").alarm
    with pytest.raises(pw.InputError, match="needs a second test"):
        judge(spectra, "ld-rscm", published=True)
