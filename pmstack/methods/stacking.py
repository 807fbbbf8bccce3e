"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman, 2018)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from pmstack.errors import InputError, require_positive
from pmstack.methods.bayes_stacking import BayesStacking
from pmstack.methods.core import Candidates, Method, Weights
from pmstack.methods.scores import custom, dawid_sebastiani, energy, log_score, quadratic
from pmstack.runtime import Floats

SCORES = ("log", "crps", "energy", "quadratic", "dawid-sebastiani")


@dataclass(frozen=True)
class Stacking(Method):
    """The weights whose mixture scores best on held-out data.

    Parameters
    ----------
    score : str or callable
        A proper scoring rule: ``"log"``, ``"crps"``, ``"energy"``, ``"quadratic"`` or
        ``"dawid-sebastiani"``. All but the log score need predictive draws and observed data.
        Your own is ``score(draws, weights, observed)``: it gets the mixture as weighted draws,
        both (obs, draws), and the outcomes, (obs,), and returns (obs,) scores, higher for better.
        For vector outcomes `draws` and `observed` have one more axis at the end.
    beta : float
        The energy score's exponent, in (0, 2].
    concentration : float
        Of a Dirichlet prior that is added to the log score. Above 1 it pulls the weights toward
        equality. Below 1 the mode is degenerate, so the result is that of `BayesStacking`.

    Examples
    --------
    >>> method = pmstack.methods.Stacking(concentration=2)
    >>> pmstack.stack(held_out, method).weights.values.round(2)
    array([0.34, 0.56, 0.09])
    """

    score: str | Callable[[Floats, Floats, Floats], Floats] = "log"
    _: KW_ONLY
    beta: float = 1.0
    concentration: float = 1.0

    uses_counts = True

    def __post_init__(self) -> None:
        if isinstance(self.score, str):
            object.__setattr__(self, "score", self.score.lower().replace("_", "-"))
        if not callable(self.score) and self.score not in SCORES:
            raise InputError(
                f"score={self.score!r} is not known. Use one of {SCORES}, or a function."
            )
        require_positive("concentration", self.concentration)
        require_positive("beta", self.beta)
        if self.beta > 2 or (self.beta != 1 and self.score != "energy"):
            raise InputError("beta belongs to score='energy', and must lie in (0, 2].")
        if self.concentration != 1 and self.score != "log":
            raise InputError(
                "concentration= needs score='log': no other score is on the scale of a log prior."
            )

    @property
    def quick(self) -> bool:
        return self.score in ("log", "crps", "energy", "quadratic") and self.concentration >= 1

    @property
    def _squared(self) -> bool:
        return self.score != "log" or self.concentration != 1

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        if callable(self.score):
            return custom.maximise(candidates, self.score)
        if self.score in ("crps", "energy"):
            return energy.maximise(candidates, self.beta, scalar_only=self.score == "crps")
        if self.score == "quadratic":
            return quadratic.maximise(candidates)
        if self.score == "dawid-sebastiani":
            return dawid_sebastiani.maximise(candidates)
        if self.concentration < 1:
            return BayesStacking(self.concentration).weigh(candidates, rng)
        return log_score.maximise(candidates.log_density, candidates.counts, self.concentration)


NAMED = {"stacking": Stacking()} | {f"stacking-{score}": Stacking(score) for score in SCORES[1:]}
