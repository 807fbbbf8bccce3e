"""What a weighting method is, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pmstack.arrays import Floats
from pmstack.errors import InputError
from pmstack.methods.candidates import Candidates
from pmstack.methods.local import LocalWeights


@dataclass(frozen=True, eq=False)
class Weights:
    """A method's result, where it has more to say than the weights.

    Attributes
    ----------
    values : (models,) array
        The weights.
    gap : float
        For an optimiser, a bound on the mean score that other weights could still gain.
    on_simplex : bool
        False for coefficients that combine point predictions and cannot mix distributions.
    columns : mapping
        Further (models,) arrays for the table, by name.
    concerns : tuple of str
        What the user should be warned of.
    local
        Set by `HierarchicalStacking`, whose `values` are the average over the observations.
    """

    values: Floats
    gap: float = np.nan
    _: KW_ONLY
    on_simplex: bool = True
    columns: Mapping[str, Floats] = field(default_factory=dict)
    concerns: tuple[str, ...] = ()
    local: LocalWeights | None = None


class Method(ABC):
    """A way to weight models. Subclass it and write ``weigh(self, candidates, rng)``.

    That gets `Candidates` and a NumPy Generator. It returns `Weights`, or just one weight for each
    model, in the order of ``candidates.names``.

    Attributes
    ----------
    uses_counts : bool
        Set it if `weigh` honours ``candidates.counts``. Otherwise `Stack.weight_draws` resamples
        whole observations, in an ordinary bootstrap.
    """

    uses_counts: ClassVar[bool] = False

    @abstractmethod
    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights | ArrayLike:
        """One weight for each model, in the order of `candidates.names`."""


@dataclass(frozen=True)
class Unsaved(Method):
    """In a loaded stack, stands for a method that held a user's own code or fit."""

    name: str

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        raise InputError(
            f"The method {self.name} holds code or a fit, which a saved stack does not keep. Give "
            "it again, with pmstack.stack(loaded.elpd, method)."
        )
