"""Bind a PyMC or Bambi model to its fit, and check that they belong together."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmstack.adapters import generations, matching
from pmstack.adapters.generations import Groups
from pmstack.adapters.observations import Observations
from pmstack.arrays import SAMPLE_DIMS, Positions
from pmstack.backend import bambi, computed, graphs, settings
from pmstack.backend.fitted import FittedModel, observed_names
from pmstack.backend.prediction import Predictor
from pmstack.backend.space import Space
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix, take_draws

_CHECKED_DRAWS = 8
_REMEDY = "Pass the model that was fitted; after pm.set_data, set the original data again."


class BoundModel:
    """A fit's model. It is checked against the fit when it is first used.

    Parameters
    ----------
    choose : callable
        From the model's observed variables to those that are scored.
    """

    def __init__(
        self, model: Any, groups: Groups, choose: Callable[[list[str]], list[str]], options: Any
    ) -> None:
        spec = bambi.built(model) if bambi.is_bambi(model) else None
        inner = model if spec is None else spec.backend.model
        if not hasattr(inner, "observed_RVs"):
            raise InputError(
                f"its model is a {type(model).__name__}. Pass a PyMC or Bambi model, as in "
                "Fit(idata, model), or use Fit(data, refit=function)."
            )
        names = choose(observed_names(inner))
        posterior = groups.get("posterior")
        if posterior is None or not set(SAMPLE_DIMS) <= set(posterior.dims):
            if inner.free_RVs:
                raise InputError(
                    "it has a model but no posterior draws. Pass the InferenceData or DataTree "
                    "that sampling returned."
                )
            posterior = xr.Dataset(coords={"chain": [0], "draw": np.arange(1000)})
        self.groups = groups
        self.stored = all(name in groups.get("log_likelihood", ()) for name in names)
        self.settings = settings.overridden(
            settings.recorded(posterior, groups.get("sample_stats")), options
        )
        self._fitted: FittedModel
        self._predictor: Predictor
        if spec is None:
            self._fitted = FittedModel(inner, names, posterior)
            self._predictor = Predictor(self._fitted)
        else:
            self._fitted = bambi.FittedBambi(spec, names, posterior)
            self._predictor = bambi.BambiPredictor(self._fitted, generations.container)

    @property
    def names(self) -> list[str]:
        return self._fitted.names

    @cached_property
    def fitted(self) -> FittedModel:
        """The model, once it has been seen to be the fit's own."""
        if self.stored:
            self._check_log_likelihood()
        else:
            self._check_data()
        self._check_prior()
        return self._fitted

    @property
    def predictor(self) -> Predictor:
        assert self.fitted is self._predictor.fitted
        return self._predictor

    def input_names(self) -> set[str]:
        return self._predictor.input_names()

    def dim_names(self) -> set[str]:
        made_up = {f"{name}_dim_{axis}" for name in self.names for axis in range(2)}
        return set(self._fitted.model.dim_lengths) | made_up

    @property
    def takes_frames(self) -> bool:
        return isinstance(self._fitted, bambi.FittedBambi)

    @cached_property
    def order(self) -> Positions:
        """The model's position of each of the fit's observations."""
        own = Observations.of(self._fitted.templates)
        if not self.stored:
            return np.arange(own.size)
        stored = Observations.of([self.groups["log_likelihood"][name] for name in self.names])
        try:
            return matching.match(own, stored, "its stored log likelihood")
        except InputError as error:
            raise InputError(
                f"its model does not reproduce the stored log likelihood: the model has "
                f"{own.size} observations and the fit {stored.size}, or their labels differ. "
                f"{_REMEDY}"
            ) from error

    def log_likelihood(self) -> tuple[Matrix, Observations]:
        """Computed from the model."""
        return computed.log_likelihood(self.fitted), Observations.of(self.fitted.templates)

    def observed_data(self) -> xr.Dataset:
        fitted = self.fitted
        return xr.Dataset(
            {name: fitted.labelled(name, fitted.observed(name)) for name in self.names}
        )

    def _some_draws(self, group: xr.Dataset) -> tuple[Positions, Positions] | None:
        """A few draws' flat positions in the posterior and in `group`, which may be thinned."""
        posterior = self._fitted.posterior
        if not set(SAMPLE_DIMS) <= set(group.dims):
            return None
        flat = np.zeros((2, _CHECKED_DRAWS), np.intp)
        for dim in SAMPLE_DIMS:
            mine, theirs = posterior.get_index(dim), group.get_index(dim)
            if len(mine) == len(theirs):
                pairs = np.tile(np.arange(len(mine)), (2, 1))
            else:
                pairs = np.array(np.intersect1d(mine, theirs, return_indices=True)[1:])
            if not pairs.size:
                return None
            picks = np.linspace(0, pairs.shape[1] - 1, _CHECKED_DRAWS).round().astype(int)
            flat = flat * np.array([[len(mine)], [len(theirs)]]) + pairs[:, picks]
        return flat[0], flat[1]

    def _check_log_likelihood(self) -> None:
        fitted, group = self._fitted, self.groups["log_likelihood"]
        if (positions := self._some_draws(group)) is None:
            raise InputError(
                "its log likelihood and its posterior have no draws in common. Compute the log "
                "likelihood again, or drop that group."
            )
        rows = [take_draws(group[name].variable, positions[1]) for name in self.names]
        stored = np.hstack([row.reshape(_CHECKED_DRAWS, -1) for row in rows])
        draws = graphs.some(fitted.draws, positions[0])
        found = fitted.log_likelihood(draws, _CHECKED_DRAWS, self.order)
        wrong = ~np.isclose(found, stored, rtol=1e-4, atol=1e-4, equal_nan=True)
        if wrong.any():
            draw, point = np.argwhere(wrong)[0]
            label = Observations.of([group[name] for name in self.names]).label(point)
            raise InputError(
                f"its model does not reproduce the stored log likelihood at {label} "
                f"({found[draw, point]:.6g} against {stored[draw, point]:.6g}). {_REMEDY}"
            )

    def _check_data(self) -> None:
        fitted = self._fitted
        if (
            isinstance(fitted, bambi.FittedBambi)
            and "modeling_interface" not in fitted.posterior.attrs
        ):
            raise InputError(
                "its posterior was not made by Bambi, which moves the intercept after sampling. "
                "Pass what model.fit() returned, or pass model.backend.model as the model."
            )
        for group, values in (
            ("observed_data", {rv.name: fitted.observed for rv in fitted.model.observed_RVs}),
            ("constant_data", {data.name: fitted.data for data in fitted.model.data_vars}),
        ):
            for name in set(values) & set(self.groups.get(group, ())):
                own, stored = fitted.labelled(name, values[name](name)), self.groups[group][name]
                if not _same(own, stored):
                    raise InputError(
                        f"its model's {name!r} is not the one in the fit's {group}. {_REMEDY}"
                    )

    def _check_prior(self) -> None:
        """NUTS records the log posterior, which shows a changed prior as the likelihood cannot."""
        fitted, stats = self._fitted, self.groups.get("sample_stats", xr.Dataset())
        recorded = stats.get("lp", stats.get("logp"))
        library = fitted.posterior.attrs.get(
            "inference_library", stats.attrs.get("inference_library")
        )
        other_steps = {"accept", "nstep_in", "p_jump"} & set(stats)
        if recorded is None or recorded.ndim != 2 or library not in ("pymc", "nutpie"):
            return
        positions = self._some_draws(stats)
        if other_steps or fitted.model.discrete_value_vars or positions is None:
            return
        space = Space(fitted)
        values = space.unconstrain(graphs.some(fitted.draws, positions[0]), _CHECKED_DRAWS)
        expected = take_draws(recorded.variable, positions[1])
        gaps = space.log_posterior(values, _CHECKED_DRAWS) - expected
        gaps = gaps[np.isfinite(gaps)]
        if gaps.size and np.median(abs(gaps - np.median(gaps))) > 1e-3 + 1e-6 * abs(expected).max():
            raise InputError(
                "its model does not reproduce the log posterior that the sampler recorded, so its "
                f"priors or data are not the fit's. {_REMEDY}"
            )


def _same(own: xr.DataArray, stored: xr.DataArray) -> bool:
    try:
        order = matching.match(Observations.of([own]), Observations.of([stored]), "the fit")
    except InputError:
        return False
    values = own.values.ravel()[order]
    return bool(np.allclose(values, stored.values.ravel(), rtol=2e-6, atol=0, equal_nan=True))
