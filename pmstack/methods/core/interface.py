"""What a weighting method is, what it is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pmstack.cv.core import Predictive, Record
from pmstack.errors import InputError, about_model, option
from pmstack.fits import FitData
from pmstack.methods.core.local import LocalWeights
from pmstack.runtime import Array, Floats, Positions

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Candidates:
    """The models to be weighted, with their observations lined up. pmstack makes it for `Method`.

    Attributes
    ----------
    names : tuple of str
        In the order given.
    log_density : (obs, models) array
        Held-out log densities; ``-inf`` where a model rules an observation out.
    counts : (obs,) array
        How often each observation counts: 1, except under ``row_weights=`` or a Bayesian bootstrap.
    rows : (obs,) array
        Which of all the observations these are. `Stack.score` leaves some out, and those whose
        weight is 0 are never among them.

    Examples
    --------
    >>> class Safest(pmstack.methods.Method):
    ...     def weigh(self, candidates, rng):
    ...         worst = candidates.log_density.min(axis=0)
    ...         return 1.0 * (worst == worst.max())
    >>> pmstack.stack(held_out, Safest()).weights.values
    array([0., 1., 0.])
    """

    names: tuple[str, ...]
    log_density: Floats
    counts: Floats
    rows: Positions
    _record: Record

    def pointwise(self, key: str, compute: Callable[[Floats, list[Predictive]], Array]) -> Array:
        """Something for each observation, from the held-out predictive distributions.

        ``compute(observed, predictives)`` gets a block of outcomes, (block, values), and for each
        model `draws` (block, draws, values) with their `weights` (block, draws). It returns
        (block, ...). The result is kept under `key` for later calls.
        """
        return self._record.pointwise(key, compute)[self.rows]


def record_of(candidates: Candidates) -> Record:
    """For pmstack's own methods. It is no attribute, so that it stays out of the public names."""
    return candidates._record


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

    Examples
    --------
    >>> class Fixed(pmstack.methods.Method):
    ...     def weigh(self, candidates, rng):
    ...         return pmstack.methods.Weights(np.array([0.2, 0.8, 0.0]), gap=0.5)
    >>> pmstack.stack(held_out, Fixed()).gap
    0.5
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
        whole observations, in an ordinary bootstrap, and ``row_weights=`` is refused.

    Examples
    --------
    >>> class Equal(pmstack.methods.Method):
    ...     def weigh(self, candidates, rng):
    ...         return np.ones(len(candidates.names)) / len(candidates.names)
    >>> pmstack.stack(held_out, Equal()).weights.values.round(2)
    array([0.33, 0.33, 0.33])
    """

    uses_counts: ClassVar[bool] = False
    _learns: ClassVar[bool] = True

    @property
    def _squared(self) -> bool:
        """Whether its cost grows with the square of the number of models."""
        return False

    @property
    def quick(self) -> bool:
        """Whether it takes only a moment to weigh again, once it has weighed."""
        return False

    def _require_usable(self, names: Sequence[str]) -> None:  # noqa: B027
        """Refuse models that it cannot weigh, before any work is done on them."""

    @abstractmethod
    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights | ArrayLike:
        """One weight for each model, in the order of `candidates.names`."""


class WholeDataMethod(Method):
    """Its weights cannot be bootstrapped or cross-validated from held-out densities."""

    @staticmethod
    def for_each_fit(candidates: Candidates, compute: Callable[[str, FitData], T]) -> list[T]:
        results = []
        for name, fit in record_of(candidates).fits.items():
            with about_model(name):
                estimate = record_of(candidates).estimates[name]
                if (
                    estimate.scheme not in ("logo", "lfo", "rolling")
                    and estimate.units.size < fit.observations.size
                ):
                    raise InputError(
                        "only some of its rows are scored, and this method takes all the data at "
                        f"once. Use {option('method', 'stacking')}, or fit all to the shared rows."
                    )
                results.append(compute(name, fit))
        return results


@dataclass(frozen=True)
class Unsaved(Method):
    """In a loaded stack, stands for a method that held a user's own code or fit."""

    name: str

    def weigh(self, candidates: Candidates, rng: np.random.Generator) -> Weights:
        raise InputError(
            f"The method {self.name} holds code or a fit, which a saved stack does not keep. Give "
            "it again, with pmstack.stack(loaded.elpd, method)."
        )
