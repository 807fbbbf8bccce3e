"""The posterior mean of weights under a Dirichlet prior, by MCMC on many chains at once.

Each move shares out the sum of two weights anew. Under a small concentration most weights are
smaller than any float, and gradient samplers stall there; these moves work on logs, and can take
a model into the mixture or out of it in one step.
"""

from collections.abc import Callable

import numpy as np

from pmstack.methods.core import Weights
from pmstack.runtime import Floats, progress

_WANTED_MCSE = 0.002
_TOLERATED_MCSE = 0.01
_ROUNDS = 5

# From (chains, models) weights to (chains,).
LogLikelihood = Callable[[Floats], Floats]


def sample(
    log_likelihood: LogLikelihood, n_models: int, cost: int, alpha: float, rng: np.random.Generator
) -> Weights:
    """`cost` is the number of terms in the likelihood, which decides how many chains are run."""
    if n_models == 1:
        return Weights(np.ones(1))
    count = int(np.clip(50_000 // cost, 16, 256))
    start = rng.dirichlet(np.full(n_models, max(alpha, 1)), count)
    chains = _Chains(log_likelihood, start, alpha, rng)
    moves = 100 + 25 * n_models
    with progress.bar("Sampling the weights", moves * 2**_ROUNDS) as advance:
        before = chains.mean_over(moves, advance)
        # Each round is as long as all before it, which serve as its warm-up.
        for doubling in range(_ROUNDS):
            means = chains.mean_over(moves * 2**doubling, advance)
            mcse = means.std(axis=0, ddof=1).max() / np.sqrt(len(means))
            drift = np.abs(means.mean(axis=0) - before.mean(axis=0)).max()
            if mcse <= _WANTED_MCSE and drift <= _TOLERATED_MCSE:
                break
            before = means
    error = max(mcse, drift / 4)
    concern = (
        f"The weights have a Monte Carlo error of {error:.2f}: their posterior is hard to sample."
    )
    return Weights(means.mean(axis=0), concerns=(concern,) if error > _TOLERATED_MCSE else ())


class _Chains:
    def __init__(
        self, target: LogLikelihood, start: Floats, alpha: float, rng: np.random.Generator
    ) -> None:
        self.log_likelihood, self.alpha, self.rng = target, alpha, rng
        self.log_weights = np.log(start)
        self.current = target(np.exp(self.log_weights))

    def mean_over(self, moves: int, advance: Callable[[int], None]) -> Floats:
        total = np.zeros_like(self.log_weights)
        for move in range(moves):
            with np.errstate(divide="ignore", invalid="ignore"):
                self._move(local=move % 3 > 0)
            total += np.exp(self.log_weights)
            advance(1)
        return total / moves

    def _move(self, local: bool) -> None:
        rng, (count, n_models) = self.rng, self.log_weights.shape
        chain = np.arange(count)
        # A pair is chosen in proportion to its sum, which the move leaves as it is.
        cumulative = np.exp(self.log_weights).cumsum(axis=1)
        k = (cumulative < rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
        other = (k + rng.integers(1, n_models, count)) % n_models
        pair = self.log_weights[chain, k], self.log_weights[chain, other]
        old = pair[0] - pair[1]
        if local:
            new = old + rng.normal(size=count) * 10 ** rng.uniform(-1.5, 0.8, count)
            correction = self._log_prior(new) - self._log_prior(old)
        else:
            new = np.where(
                rng.random(count) < 0.5, self._from_prior(count), rng.logistic(size=count)
            )
            correction = self._log_prior_over_proposal(new) - self._log_prior_over_proposal(old)

        proposed, total = self.log_weights.copy(), np.logaddexp(*pair)
        proposed[chain, k] = total - np.logaddexp(0, -new)
        proposed[chain, other] = total - np.logaddexp(0, new)
        likelihood = self.log_likelihood(np.exp(proposed))
        accept = -rng.exponential(size=count) < likelihood - self.current + correction
        self.log_weights[accept], self.current[accept] = proposed[accept], likelihood[accept]

    def _from_prior(self, count: int) -> Floats:
        """The logit of Beta(α, α), from Gamma(α) = Gamma(α + 1) U^(1/α)."""
        shape = (2, count)
        gamma = np.log(self.rng.gamma(self.alpha + 1, size=shape))
        return np.subtract(*(gamma - self.rng.exponential(size=shape) / self.alpha))

    def _log_prior(self, logit: Floats, alpha: float | None = None) -> Floats:
        from scipy.special import betaln

        alpha = alpha or self.alpha
        return -alpha * (np.logaddexp(0, logit) + np.logaddexp(0, -logit)) - betaln(alpha, alpha)

    def _log_prior_over_proposal(self, logit: Floats) -> Floats:
        prior = self._log_prior(logit)
        return prior - np.logaddexp(prior, self._log_prior(logit, 1.0))
