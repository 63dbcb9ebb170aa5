"""MM-SFDIA as Shaheen et al. (2024) publish it, in their notation and with their equation numbers.

    X  (n_x, N_e)  the ensemble             y   (N,)  the readings, NaN where there is none
    H  (N, n_x)    the observation matrix   xi  (N,)  the state variance ξ of each measured value

Three errata are corrected. Readings are in units of their sigma, so that R = I and P₀ = I mean the
same in any unit. P^y is H P Hᵀ + R, as the sample of (18) is singular with 40 members and 63
sensors. The threshold uses a standard deviation and leaves out the current ξ, or it cannot fire.
The boundary values u, which the paper is told, are entries of the state.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

import pipewarden as pw
from pipewarden.capabilities import Dynamics
from pipewarden_enkf_fdia.filtering import SensorEpisode, SequentialFilter, whitener
from pipewarden_enkf_fdia.interpolation import along_pipe

LOCAL_MEMBERS, SHORTEST_WINDOW = 300, 5  # Section IV


def moments(X: pw.Array, H: pw.Array) -> tuple[pw.Array, pw.Array, pw.Array]:
    """Return the mean x̂, P^xy and H P Hᵀ of an ensemble (16, 18)."""
    x = X.mean(axis=1)
    E = X - x[:, None]
    P_xy = E @ (H @ E).T / (X.shape[1] - 1)
    return x, P_xy, H @ P_xy


def measurement_update(X: pw.Array, H: pw.Array, R: pw.Array, y: pw.Array, n: pw.Array) -> pw.Array:
    """Return the a posteriori ensemble (19, 20). R is a diagonal, and `n` is drawn from N(0, R)."""
    _, P_xy, HPH = moments(X, H)
    white = whitener(HPH, R, np.isnan(y))
    K = P_xy @ white.T @ white
    return np.asarray(X + K @ (np.nan_to_num(y)[:, None] + n - H @ X))


def state_variance(local_estimates: pw.Array) -> pw.Array:
    """Return ξ (22) from a row of estimates for each of the M local filters."""
    return np.asarray(local_estimates.std(axis=0))


class AdaptiveThreshold:
    """γ = r μ + λ σ (27) over each sensor's healthy ξ of the last `m` rows (25, 26), or `fixed`.

    During a fault the window shrinks, but keeps `m_t` values. γ is infinite until it has `fewest`.
    """

    def __init__(
        self, N: int, m: int, m_t: int, fewest: int, r: float, lam: float, fixed: float | None
    ) -> None:
        self.m, self.m_t, self.r, self.lam, self.fixed = m, min(m_t, m), r, lam, fixed
        self._fewest = min(fewest, m) if fixed is None else 1
        self._e, self._rows = np.zeros((N, m)), np.full((N, m), -np.inf)
        self._counts, self._k = np.zeros(N, dtype=np.intp), 0

    def gamma(self) -> pw.Array:
        """Return each sensor's threshold."""
        e, m = self._e, np.clip(self._counts, 1, self.m)
        if self.m_t < self.m:
            oldest = np.minimum(np.sort(self._rows)[:, -self.m_t], self._k - self.m)
            kept = self._rows >= np.maximum(oldest, 0)[:, None]
            e, m = e * kept, np.maximum(kept.sum(axis=1), 1)
        mu = e.sum(axis=1) / m
        sigma = np.sqrt(np.maximum((e**2).sum(axis=1) / m - mu**2, 0))
        gamma = self.fixed or self.r * mu + self.lam * sigma
        return np.where(self._counts >= self._fewest, gamma, np.inf)

    def learn(self, xi: pw.Array, healthy: pw.Mask) -> None:
        """Add the healthy sensors' ξ to their windows, once they have been judged."""
        slots = self._counts[healthy] % self.m
        self._e[healthy, slots], self._rows[healthy, slots] = xi[healthy], self._k
        self._counts += healthy
        self._k += 1


class FilterBank(SequentialFilter):
    """Algorithm 2: a local filter for each number in `groups`, and the global one.

    `q` is the standard deviation of the process noise on each measured value.
    """

    lasting = hold = 1
    """How many flags in a row begin a finding, and how many good readings end it."""

    def __init__(
        self,
        model: Dynamics,
        channels: Sequence[pw.Channel],
        model_error: float,
        *,
        groups: pw.Indices,
        N_e: int,
        q: float,
        threshold: AdaptiveThreshold,
        interpolate: bool,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(model, channels, model_error)
        self.groups, self.N_e, self.threshold = groups, N_e, threshold
        self.interpolate, self.rng = interpolate, rng
        self._sqrt_P0 = self.matrix.T / (self.matrix**2).sum(axis=1)
        self.sqrt_Q = q * self.matrix.T / (self.matrix**2).sum(axis=1)
        self.R = np.ones(len(channels))
        self.flagged_for, self._healthy_for = np.zeros((2, len(channels)), dtype=np.intp)
        self._open: dict[int, SensorEpisode] = {}

    def draw(self, rows: int, members: int | None = None) -> pw.Array:
        """Return standard normal samples with a mean of zero, a column for each member."""
        draws = self.rng.standard_normal((rows, members or self.N_e))
        return np.asarray(draws - draws.mean(axis=1, keepdims=True))

    def _begin(self, guess: tuple[pw.Array, pw.Array]) -> None:
        self.X = guess[0][:, None] + self._sqrt_P0 @ self.draw(len(self.R))  # (14)

    def _forecast(self, seconds: float) -> None:
        self.X = self.model.advance(self.X, seconds)  # f of (15), the same for all by line 16

    def _update(self, y: pw.Array, seconds: float) -> tuple[pw.Array, pw.Mask]:
        estimates = [self._local_estimate(y, self.groups == i) for i in np.unique(self.groups)]
        # A lone local filter has only the forecast to differ from.
        estimates += [self.matrix @ self.X.mean(axis=1)] * (len(estimates) == 1)
        xi = state_variance(np.array(estimates))
        faulty = (xi > self.threshold.gamma()) & ~np.isnan(y)  # (23)
        self.threshold.learn(xi, ~faulty & ~np.isnan(y))
        self.X += self.sqrt_Q @ self.draw(len(y))
        return self.accommodate(y, faulty), faulty

    def _local_estimate(self, y: pw.Array, own: pw.Mask) -> pw.Array:
        """Algorithm 1, for the measured values. A local filter moves only its `own`."""
        N_e = max(LOCAL_MEMBERS, self.N_e)
        N_e -= N_e % self.N_e  # Each global member counts equally often.
        Y = np.tile(self.matrix @ self.X, N_e // self.N_e)
        Y += self.matrix @ self.sqrt_Q @ self.draw(len(y), N_e)  # (15)
        N_i = int(own.sum())
        Y[own] = measurement_update(Y[own], np.eye(N_i), self.R[own], y[own], self.draw(N_i, N_e))
        return np.asarray(Y.mean(axis=1))  # (21)

    def accommodate(self, y: pw.Array, faulty: pw.Mask) -> pw.Array:
        """Section III-E: replace the faulty readings, and return the global filter's estimate."""
        self._record_episodes(faulty, ~faulty & ~np.isnan(y))
        y = np.where(faulty, np.nan, y)
        if self.interpolate and faulty.any():
            between = along_pipe(self.channels, (y * self.sigmas)[None])[0] / self.sigmas
            y = np.where(faulty, between, y)
        n = np.sqrt(self.R)[:, None] * self.draw(len(y))
        self.X = measurement_update(self.X, self.matrix, self.R, y, n)
        return np.asarray(self.matrix @ self.X.mean(axis=1))

    def _record_episodes(self, faulty: pw.Mask, healthy: pw.Mask) -> None:
        self.flagged_for = (self.flagged_for + faulty) * ~healthy
        self._healthy_for = (self._healthy_for + healthy) * ~faulty
        row = self.progress.row
        for sensor in np.flatnonzero(faulty & (self.flagged_for >= self.lasting)).tolist():
            self._open.setdefault(sensor, SensorEpisode(sensor, row - self.lasting + 1, row, row))
        for sensor, episode in list(self._open.items()):
            last, over = row if faulty[sensor] else episode.last, bool(self._healthy_for[sensor])
            self._open[sensor] = attrs.evolve(episode, last=last, over=over)
            self.progress.record(self._open[sensor])
            if self._healthy_for[sensor] >= self.hold:
                del self._open[sensor]
