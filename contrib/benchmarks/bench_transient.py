"""Leak tests on spectra, at the settings of Yang, McKay and Wang; and on simulated traces."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy import special

import pipewarden as pw
from harness import shared, show, timed
from pipewarden.capabilities import FrequencyResponse
from pipewarden.capabilities.frequency_response import ComplexArray
from pipewarden_transient_leak import glrt, improvements, planning
from transient_traces import case, pipes

PFA, AREA, PLACE = 0.001, 1.4e-4, 600.0
PLACES = np.arange(5.0, 2000.0, 5.0)
DRAWS, TRIALS = 500, 200


def setting(places: pw.Array) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Return the signatures, the leak's own signal, and the covariance for an SNR of −3 dB."""
    pipe = pw.load_network(shared() / "cases/water-hammer/pipe.toml")
    assert isinstance(pipe, FrequencyResponse)
    s = (1j * np.pi / 4 * np.arange(1, 33)).astype(np.complex128)
    sensors = [pw.Channel(f"h{at}", "head", str(at)) for at in (1800, 2000)]
    valve = pipe.response([pw.Channel("q", "flow", "2000")], s)
    stacked = (pipe.signature(sensors, s, np.append(places, PLACE)) / valve).transpose(0, 2, 1)
    signatures = stacked.reshape(-1, 64)
    leak = AREA * signatures[-1]
    lags = np.abs(np.subtract.outer(np.arange(64), np.arange(64)))
    return signatures[:-1], leak, np.vdot(leak, leak) * 10**0.3 * 0.9**lags


def draw(rng: np.random.Generator, covariance: ComplexArray, *shape: int) -> ComplexArray:
    """Return circular Gaussian noise of this covariance."""
    white = rng.standard_normal((*shape, 128)).view(np.complex128) / np.sqrt(2)
    return np.asarray(
        (white.reshape(-1, 64) @ np.linalg.cholesky(covariance).T).reshape(*shape, 64)
    )


def rates() -> None:
    """Count false alarms and detections in 100,000 trials each."""
    signatures, leak, covariance = setting(PLACES)
    rng = np.random.default_rng(5)
    rows = []
    for records in (600, 128, 72):
        alarms: Counter[tuple[str, bool]] = Counter()
        for _ in range(DRAWS):
            quiet, noise = draw(rng, covariance, records), draw(rng, covariance, TRIALS, 2)
            y, z = np.moveaxis(np.array([noise, noise + leak]), 2, 0)
            R = improvements.WhitenedCovariance(quiet, signatures)
            found = {
                "rd-scm": glrt.rd_scm(R, y, PFA),
                "ld-scm": glrt.ld_scm(R, y, PFA),
                "ld-rscm": glrt.ld_rscm(R, y, z, PFA),
                "ld-pooled": improvements.ld_pooled(R, (y + z) / np.sqrt(2), PFA),
            }
            passed = {name: statistic.p_value < PFA for name, statistic in found.items()}
            level = -special.stdtrit(2 * (R.K - R.N) + 3, PFA / 2)
            passed["ld-scm, threshold as printed"] = np.abs(found["ld-scm"].scores).max(-1) > level
            for name, (intact, leaking) in passed.items():
                alarms.update({(name, False): int(intact.sum()), (name, True): int(leaking.sum())})
        for name in passed:
            shares = (alarms[name, leaking] / (DRAWS * TRIALS) for leaking in (False, True))
            rows.append([records, name, *shares])
    show("Spectra at an SNR of −3 dB", ["K", "detector", "false alarms", "detections"], rows)
    merit = planning.oracle_merit(covariance, leak[None] / AREA)
    found = planning.detection_probability(merit, AREA, PFA, sides=1)[0]
    print(f"\nThe oracle detects {found:.3f} from one record.")


def cost() -> None:
    """Time one LD-RSCM decision against one eigendecomposition."""
    signatures, _, covariance = setting(np.arange(2.5, 2000.0, 5.0))
    rng = np.random.default_rng(6)
    noise, (y, z) = draw(rng, covariance, 128), draw(rng, covariance, 2)
    matrix = noise.T @ noise.conj() / len(noise)
    unit, _ = timed(lambda: np.linalg.eigh(matrix), 200)
    whole, _ = timed(lambda: glrt.ld_rscm(glrt.SampleCovariance(noise, signatures), y, z, PFA), 200)
    show(
        "One LD-RSCM decision, 400 places, 50 values of ρ",
        ["Eigendecompositions"],
        [[whole / unit]],
    )


PARTS = {"rates": rates, "cost": cost, "case": case, "pipes": pipes}
