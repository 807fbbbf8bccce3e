"""`DrawnByFamily`: new rows of a family that has a `posterior_predictive` method of the user's.

Bambi draws new rows by that method alone, so the PyMC distribution may have only a density.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr

from pmstack.backends.protocols import Described, Prepared
from pmstack.backends.pymc.bambi import private
from pmstack.backends.pymc.bambi.rebuilt import ROWS
from pmstack.backends.pymc.bambi.response import LOWER, UPPER, Response
from pmstack.backends.pymc.graph import building, quiet
from pmstack.backends.pymc.graph.guards import log_fallback
from pmstack.errors import InputError, first_line
from pmstack.runtime import SAMPLE_DIMS, Array, Positions, branch


class DrawnByFamily:
    """A `Described` that is `plain` in all but its draws.

    Attributes
    ----------
    plain : Prepared
        The rebuilt model at the rows of `frame`.
    describe : callable
        From the name of a parameter that has a formula to a `Described` with that as its mean.
    censors : bool
        Whether the draws are censored as the rows say.
    draws_effects : bool
        Whether any row is of a new group.
    """

    def __init__(
        self,
        plain: Prepared,
        describe: Callable[[str], Described | None],
        response: Response,
        frame: pd.DataFrame,
        censors: bool,
        draws_effects: bool,
    ) -> None:
        self.plain = plain
        self.describe = describe
        self.response = response
        self.frame = frame
        self.censors = censors
        self.draws_effects = draws_effects

    @property
    def templates(self) -> list[xr.DataArray]:
        return self.plain.templates

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        return self.plain.log_density(outcomes, seed)

    def families(self, positions: Positions, seed: int) -> None:
        """None: nothing says that the method draws from the likelihood's own distribution."""

    def by_row(self, positions: Positions, seed: int) -> None:
        """None, as for `families`."""

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        is_censored = self.response.kind == "censored"
        inputs = {} if is_censored and not self.censors else self.response.inputs(self.frame)
        values = self._from_method(self._posterior(positions, seed), seed)
        lower, upper = inputs.get(LOWER, -np.inf), inputs.get(UPPER, np.inf)
        if not ((values < lower) | (values > upper)).any():
            return [values]
        if is_censored:
            return [np.clip(values, lower, upper).astype(values.dtype)]
        log_fallback("the family's own draws, to PyMC's", "they are not truncated")
        return self.plain.draw(positions, seed)

    def _posterior(self, positions: Positions, seed: int) -> xr.Dataset:
        """These draws as one chain, with the likelihood's parameters at the rows, as in Bambi."""
        fitted = self.response.fitted
        stored = fitted.posterior.drop_dims(ROWS, errors="ignore")
        chain, draw = np.divmod(positions, stored.sizes["draw"])
        posterior = (
            stored.drop_vars(SAMPLE_DIMS, errors="ignore")
            .isel(chain=xr.Variable("draw", chain), draw=xr.Variable("draw", draw))
            .assign_coords({"draw": np.arange(len(positions)), ROWS: np.arange(len(self.frame))})
        )
        for name in map(private.label, private.conditional_parameters(fitted.spec).values()):
            prepared = self.describe(name)
            assert prepared is not None
            # With one seed, a new group has the same effects in every parameter that they bear on.
            families = prepared.families(positions, seed)
            assert families is not None
            template = prepared.templates[0].drop_vars(ROWS).expand_dims(draw=len(positions))
            values = np.broadcast_to(families[0].mean(), template.shape)
            posterior[name] = template.copy(data=values.copy())
        return posterior.expand_dims(chain=[0])

    def _from_method(self, posterior: xr.Dataset, seed: int) -> Array:
        """The method's draws, (draws, rows, ...). It is called as `bambi.Model.predict` does."""
        response, spec, frame = self.response, self.response.spec, self.frame
        if response.has_trials and response.column not in frame:  # Bambi reads it with the trials
            frame = frame.assign(**{response.column: 0})
        shape = (posterior.sizes["draw"], *self.templates[0].shape)
        try:
            with building, quiet(), _global_seed(branch(seed, "global state")):
                draws = spec.family.posterior_predictive(
                    model=spec,
                    posterior=posterior,
                    random_seed=branch(seed, "family"),
                    data=frame.copy(),
                )
            values: Array = draws.transpose(*SAMPLE_DIMS, ROWS, ...).values.reshape(shape)
        except Exception as error:
            raise InputError(
                f"its family's posterior_predictive failed at the new rows ({first_line(error)}). "
                "Give them every column that it reads, and have it return a DataArray over chain, "
                f"draw and {ROWS}."
            ) from error
        if pd.isna(values).any():
            raise InputError(
                "its family's posterior_predictive gave missing values at the new rows. Drop or "
                "mend the rows that it cannot draw."
            )
        return values


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Seed a method that ignores `random_seed` and uses NumPy's global state, and put that back."""
    state = np.random.get_state(legacy=False)  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def has_own_draws(family: object) -> bool:
    """Whether a family's `posterior_predictive` is other than one of Bambi's."""
    method = getattr(family, "posterior_predictive", None)
    return method is not None and not str(getattr(method, "__module__", "")).startswith("bambi.")
