"""What the back ends of objects that hold a model have in common. It does not import PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmstack.backends.offers import Backend
from pmstack.backends.protocols import Described, Describer, Predictor, Prepared
from pmstack.data import Groups, NewData
from pmstack.errors import InputError

# Their own predict methods write to these, at rows or on a scale that may not be the scored ones.
_PREDICTED = ("log_likelihood", "posterior_predictive")
DATA = ("observed_data", "constant_data")
_PACKAGES = ("pymc_extras.", "pymc_marketing.")
_PREDICTING = ("predict", "predict_posterior", "sample_posterior_predictive")


def descends_from(holder: object, *modules: str) -> bool:
    return any(kind.__module__ in modules for kind in type(holder).__mro__)


def overridden(holder: object, *names: str) -> list[str]:
    """Those of these methods that the user's own class defines."""
    methods = {name: getattr(holder, name) for name in names if hasattr(holder, name)}
    return [name for name in methods if not methods[name].__module__.startswith(_PACKAGES)]


def wrappers(holder: object) -> list[str]:
    """Methods of its own that may change a frame before the package sees it, fitted or new.

    Its record of the fit then has the changed frame, so no check against that could tell.
    """
    fitting, predicting = overridden(holder, "fit"), overridden(holder, *_PREDICTING)
    return fitting + predicting if fitting and predicting else []


def drop_predictions(groups: Groups, *others: str) -> None:
    for name in (*_PREDICTED, *others):
        groups.pop(name, None)


def fitted_frame(holder: Any) -> pd.DataFrame | None:
    """The inputs and the outcome that were given to its `fit`, if it has recorded them."""
    if (recorded := getattr(holder.idata, "fit_data", None)) is None:
        return None
    return getattr(recorded, "dataset", recorded).to_dataframe()


def same_values(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether two arrays hold the same numbers, in whatever order and shape."""
    one, other = (np.sort(np.asarray(values, float), axis=None) for values in (first, second))
    return one.size == other.size and np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)


@contextmanager
def advising(remedy: str) -> Iterator[None]:
    """Put `remedy` in the place of that for a bare model which is not the fit's own."""
    from pmstack.backends.pymc.model.fitted import OTHER_MODEL

    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(OTHER_MODEL, remedy),)
        raise


class ByColumns(ABC):
    """A `Predictor` and `Describer` that makes its model's inputs of a frame's columns."""

    takes_frames = True

    def __init__(self, backend: Backend) -> None:
        self.predictor, self.describer = backend.get(Predictor), backend.get(Describer)
        self.n_chains, self.n_draws = self.predictor.n_chains, self.predictor.n_draws

    @abstractmethod
    def coded(self, new: NewData) -> NewData:
        """The same rows, by the names of the model's `pm.Data`."""

    def prepare(self, new: NewData) -> Prepared:
        return self.predictor.prepare(self.coded(new))

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        return self.describer.describe(new and self.coded(new), variable)

    def classes(self) -> list[Any] | None:
        return self.describer.classes()
