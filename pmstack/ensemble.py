"""`stack` and `Stack`: the main job, which only joins the other modules."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from pmstack import progress
from pmstack.adapters import alignment
from pmstack.adapters.fit import named_fits
from pmstack.adapters.reading import VarName
from pmstack.arrays import Seed
from pmstack.combine import new_data, predictive
from pmstack.cv import names as schemes
from pmstack.cv.scheme import Scheme
from pmstack.elpd import Elpd, evaluate
from pmstack.errors import warn
from pmstack.methods import names as methods
from pmstack.methods import weighing
from pmstack.methods.interface import Method
from pmstack.report import reliability, table, text
from pmstack.report.summary import Summary
from pmstack.seeds import Seeds


class Stack:
    """Several models, their weights, and the predictive distribution of their mixture."""

    def __init__(self, elpd: Mapping[str, Elpd], method: Method, seeds: Seeds) -> None:
        self._elpd = dict(elpd)
        self._fits = {name: one._fit for name, one in elpd.items()}
        self._seeds = seeds
        estimates = {name: one._estimate for name, one in elpd.items()}
        lined_up = alignment.by_label({name: one.units for name, one in estimates.items()})
        candidates = weighing.candidates(estimates, lined_up)
        found = weighing.weigh(method, candidates, seeds.rng("weights"))
        self._summary = Summary(
            methods.name_of(method), estimates, candidates.log_density, found.values, found.gap
        )

    @property
    def weights(self) -> xr.DataArray:
        """The weights, over ``model`` in the order given."""
        coords = {"model": self._summary.names}
        return xr.DataArray(self._summary.weights.copy(), coords, "model", "weight")

    @property
    def elpd(self) -> dict[str, Elpd]:
        """Each model's `Elpd`, by name. Pass this to `stack` to weight them in another way."""
        return dict(self._elpd)

    @property
    def gap(self) -> float:
        """At most how much mean score other weights could gain; NaN if nothing was optimised."""
        return self._summary.gap

    def table(self) -> pd.DataFrame:
        """A row for each model, the best first: the columns of `az.compare`, then pmstack's own."""
        return table.like_arviz(self._summary)

    def posterior_predictive(self, draws: int | None = None, *, random_seed: Seed = None) -> Any:
        """Draws of the observed variable from the mixture.

        Each is one whole draw of one model, and they are shuffled.

        Parameters
        ----------
        draws : int, optional
            Default: as many as the largest fit has, or fewer if that would repeat a draw.
        random_seed : int or Generator, optional
            Default: derived from the seed given to `stack`.

        Returns
        -------
        InferenceData or DataTree
            With ``posterior_predictive`` (one chain), ``observed_data``, and
            ``sample_stats["model"]``, the model that each draw is from.
        """
        seeds = self._seeds_or(random_seed)
        return predictive.posterior_predictive(self._shares(), self._fits, draws, seeds)

    def predict(
        self,
        data: Any = None,
        *,
        coords: Mapping[str, Any] | None = None,
        draws: int | None = None,
        redraw: str | Sequence[str] = (),
        random_seed: Seed = None,
    ) -> Any:
        """As `posterior_predictive`, for new inputs of any length.

        Parameters
        ----------
        data : mapping or DataFrame, optional
            New values by the name of a ``pm.Data``, or a DataFrame for Bambi models. Each model
            takes the inputs that it has. Without it, the fits' own ``predictions`` are mixed.
        coords : mapping, optional
            Labels for the new rows, by dim.
        redraw : str or sequence of str
            Parameters that have a value for each row, to be drawn from their priors for the new
            rows. For Bambi, naming a group-specific term allows groups that were not fitted.
        draws, random_seed
            As for `posterior_predictive`.
        """
        new = None if data is None else new_data.read(self._fits, data, coords, redraw)
        return new_data.predict(self._shares(), self._fits, new, draws, self._seeds_or(random_seed))

    def log_density(
        self,
        data: Any,
        observed: Any = None,
        *,
        coords: Mapping[str, Any] | None = None,
        redraw: str | Sequence[str] = (),
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """The mixture's log predictive density of each new observation.

        Parameters
        ----------
        data, coords, redraw, random_seed
            As for `predict`. `data` may hold the outcome too, under the observed variable's name.
        observed : array, optional
            The new outcome, on its own scale whatever the models' transforms. A list of arrays
            where several variables are scored.
        """
        new = new_data.read(self._fits, data, coords, redraw)
        seeds = self._seeds_or(random_seed)
        return new_data.log_density(self._shares(), self._fits, new, observed, seeds)

    def _shares(self) -> dict[str, float]:
        return dict(zip(self._summary.names, self._summary.weights.tolist(), strict=True))

    def _seeds_or(self, random_seed: Seed) -> Seeds:
        return self._seeds if random_seed is None and self._seeds.given else Seeds.of(random_seed)

    def __repr__(self) -> str:
        return text.stack_text(self._summary)


def stack(
    fits: Any,
    method: str | Method = "stacking",
    *,
    cv: str | Scheme = "loo",
    var_name: VarName = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Stack:
    """Weight several models by how well their mixture predicts held-out data.

    Parameters
    ----------
    fits : mapping, list or DataFrame
        Names to fits, each a `Fit` or anything that it takes as `data`. The fits in a list are
        named ``model_1``, ``model_2``, ... A DataFrame has held-out log densities, a column for
        each model.
    method : str or pmstack.methods.Method
        How to weight the models.
    cv : str or an instance from pmstack.cv
        How to hold data out.
    var_name : str or list of str, optional
        Which observed variables to score, where a fit has several.
    random_seed : int or Generator, optional
        For refits, folds, bootstraps and mixing.
    progressbar : bool
        Show the progress of long work in a terminal or notebook.

    Raises
    ------
    InputError
        If a fit cannot be read, or the fits do not describe the same data.

    Warns
    -----
    ReliabilityWarning
        Once, with all that should not be trusted.
    """
    chosen, scheme, seeds = methods.resolve(method), schemes.resolve(cv), Seeds.of(random_seed)
    with progress.showing(progressbar):
        result = Stack(evaluate(named_fits(fits), scheme, var_name, seeds), chosen, seeds)
    if concerns := reliability.stack_concerns(result._summary):
        warn("\n".join(map(text.printable, concerns)))
    return result
