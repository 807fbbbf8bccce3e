"""What a fit can do. The rest of the package asks a `Backend` for the protocol that it needs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Protocol

import pandas as pd
import xarray as xr

from pmstack.data import Diagnosis, Groups, NewData, Observations
from pmstack.distributions import Family
from pmstack.errors import InputError
from pmstack.psis.matrix import Matrix
from pmstack.runtime import Array, Draws, Entry, Floats, Mask, Positions


class Given(Enum):
    """What each term is conditioned on. The values are those of `Fit(..., terms=)`."""

    NOTHING = "independent"
    PAST = "sequential"
    OTHERS = "conditional"


class Terms(Protocol):
    """The pointwise log likelihood of the modelled values, under each draw.

    `r_eff` is the draws' effective sample size over their number, and `parameter_r_hat` the worst
    of some parameters, or NaN. Where the draws are from an approximation, `log_ratio` is of the
    posterior's density to that, if it can be had. With `weights`, the posterior has each term that
    many times. `notes` say what was made of the model.
    """

    observations: Observations
    matrix: Matrix
    given: Given
    weights: Floats | None
    notes: tuple[Diagnosis, ...]

    @property
    def r_eff(self) -> float: ...

    @property
    def parameter_r_hat(self) -> float: ...

    @property
    def approximate(self) -> bool: ...

    @property
    def log_ratio(self) -> Floats | None: ...

    def of_units(self, members: list[Positions]) -> Floats:
        """The joint log likelihood of each set of observations given all others, (draws, sets)."""


@dataclass(frozen=True, eq=False)
class RefitDraws:
    """What is kept of a refit so that its predictions for the held-out points can be had.

    Attributes
    ----------
    parameters : dict or None
        Draws of the model's parameters, from which pmstack can draw the predictions.
    predictive : (draws, len(held_out), values) array or None
        The predictions themselves, on the modelled scale.
    origins, log_weights : arrays or None
        For forecasts, the origins that it serves, and at each the weights of these draws.
    """

    held_out: Positions
    parameters: Draws | None = None
    predictive: Floats | None = None
    origins: Positions | None = None
    log_weights: Array | None = None


@dataclass(frozen=True, eq=False)
class Refit:
    """The held-out log likelihood, (draws, len(held_out)), and why it can't be trusted, if so.

    `draws` has one in every `thinning` of them.
    """

    log_likelihood: Floats
    draws: RefitDraws
    problem: Diagnosis | None = None
    thinning: int = 1


class Refitter(Protocol):
    """Fits again, with each held-out point's likelihood raised to a power."""

    @property
    def tempers(self) -> bool:
        """Whether a power may lie between 0 and 1. Otherwise all must be 0."""

    def entry(self, work: Hashable) -> Entry[Any]:
        """The place in the journal of some work, as this refitter would do it."""

    def __call__(
        self, held_out: Positions, powers: Floats, seed: int, sizes: Sequence[int] = ()
    ) -> Refit:
        """`sizes` split the first of `held_out` into units, whose columns sum to their density."""


class InOrder(NamedTuple):
    """What a joint likelihood offers besides: the same, with each term given only the past."""

    terms: Terms
    refitter: Refitter


class Panel(NamedTuple):
    """What sequential terms may offer besides: a test of codes, one for each observation.

    `are_apart` says whether no term reads an observation that has another code.
    """

    are_apart: Callable[[Positions], bool]


class SomeTerms(NamedTuple):
    """The `terms` and the `block` of `Summands`, with only some rows of its first array."""

    terms: Callable[[Sequence[Array]], list[Floats]]
    block: int


class Summands(Protocol):
    """Every term of the log posterior in unconstrained space, for many points at once.

    All arrays are (draws or 1, points or 1, elements). Threads can share it, and it can be pickled.

    Attributes
    ----------
    shapes : list of tuples
        Of each parameter.
    slices : list of slices
        Where each parameter lies in a flat draw.
    sizes : list of int
        Of each array of terms: a likelihood's, a prior's or a potential's.
    order : array
        The place of each of the fit's observations among all terms, end to end.
    block : int
        How many points are best evaluated at a time.
    normalised : array
        Which of all terms are priors that integrate to 1.
    own_priors : array
        For each element of the parameters, the place among all terms of its prior, if that is sure
        to integrate to 1 and can be drawn. Else −1.
    weights : array or None
        Of the first terms, which are the observations' densities times these.
    """

    shapes: list[tuple[int, ...]]
    slices: list[slice]
    sizes: list[int]
    order: Positions
    block: int
    normalised: Mask
    own_priors: Positions
    weights: Floats | None

    def terms(self, values: Sequence[Array]) -> list[Floats]: ...

    def with_rows(self, rows: Positions) -> SomeTerms | None:
        """None unless leaving the other rows out saves much time."""

    def slopes(self, values: Sequence[Array], weights: Sequence[Array]) -> Floats:
        """The gradient of the terms' weighted sum, (draws, points, all parameters)."""

    def from_priors(self, points: Floats, elements: Positions, seed: int) -> Floats:
        """Some elements drawn from their `own_priors`, given each point: (points, elements)."""


class Density(Protocol):
    """The log posterior in unconstrained space. Points are (draws, parameters).

    `discrete` names any parameters that are not continuous. Only without them is it of use.
    """

    n_chains: int
    n_draws: int
    discrete: list[str]

    @property
    def points(self) -> Floats:
        """The fit's draws, chain by chain."""

    def log_posterior(self, points: Floats) -> Floats: ...

    def with_one_term(self, position: int) -> Callable[[Floats], tuple[Floats, Floats]]:
        """A function from points to the log posterior and one observation's term in it."""

    def log_likelihood(self, point: Floats) -> tuple[float, Floats]:
        """The sum of all terms at one point, and its gradient."""

    def constrain(self, points: Floats) -> Draws:
        """The same points as draws of the model's parameters."""

    def require_normalised(self) -> None:
        """Refuse a density whose integral is not the marginal likelihood."""


def require_continuous(density: Density, purpose: str, remedy: str) -> None:
    """Refuse a density that has discrete parameters, saying what needed it and what to do."""
    if density.discrete:
        raise InputError(
            f"{purpose} needs continuous parameters, and {density.discrete} are not. {remedy}"
        )


# From the positions of some rows to something of each, (draws, positions, values).
ByRow = Callable[[Positions], Floats]


class RowFamilies(Protocol):
    """The distribution of each row's one value, without its censoring, some rows at a time.

    `width` counts a row's parameters. `is_ordered` says whether any classes seem to have an order.
    """

    width: int
    is_ordered: bool

    def given(self, parameters: Draws, count: int) -> ByRow:
        """The parameters of the rows' distributions, at draws of the model's."""

    def family(self, values: Floats) -> Family:
        """From those, which lie along the last axis."""


class Replicator(Protocol):
    """Draws of the outcome at the fitted rows."""

    n_chains: int
    n_draws: int

    @property
    def layout(self) -> Observations:
        """The dims and labels of the outcomes that `replicate` gives."""

    @property
    def families(self) -> RowFamilies | None:
        """None if the outcome can only be drawn."""

    def parameters(self, positions: Positions) -> Draws:
        """Some of the fit's draws."""

    def replicate(self, parameters: Draws, count: int, seed: int) -> list[Array]:
        """Each scored variable at the fitted data, (count, ...)."""

    def by_observation(
        self, parameters: Draws, count: int, seed: int, without: Positions | None = None
    ) -> Floats:
        """Each observation given the others but those `without`, (count, obs, values)."""

    def log_densities(self, outcomes: Floats, n_draws: int) -> Floats:
        """Σ_i log p(ỹ_i | y) for each of (sets, obs, values), from `n_draws` posterior draws."""


class Prepared(Protocol):
    """A model that is set to new data. Lists have an item for each scored variable."""

    @property
    def templates(self) -> list[xr.DataArray]:
        """The layout of each outcome."""

    def draw(self, positions: Positions, seed: int) -> list[Array]:
        """Each outcome under the chosen posterior draws, (len(positions), ...)."""

    def log_density(self, outcomes: list[Array] | None, seed: int) -> list[xr.DataArray]:
        """The pointwise log posterior predictive density of each outcome.

        ``attrs["observed"]`` has the values, as the model codes them. That of a censored one has
        ``attrs["censored"]`` too: −1 or 1 for a value at a bound, else 0. Where only draws can be
        had, the density is NaN, and ``attrs["lacking"]`` says why.
        """


class Described(Prepared, Protocol):
    """One that also gives the distributions of its outcomes."""

    @property
    def draws_effects(self) -> bool:
        """Whether it draws effects or processes anew, so that even its means are simulated."""

    def families(self, positions: Positions, seed: int) -> list[Family] | None:
        """Each outcome's distribution given the chosen draws. None if it can only be drawn."""

    def by_row(self, positions: Positions, seed: int) -> tuple[RowFamilies, ByRow] | None:
        """The same for some rows at a time, if there is one outcome and it has a value a row."""


class Names(NamedTuple):
    """The names by which new data can refer to a model.

    `outcomes` has, for each scored variable, the names under which the data can hold it. `axes`
    says for an input which of its axes run along which of the outcome's.
    """

    inputs: set[str]
    dims: set[str]
    outcomes: list[list[str]]
    axes: Mapping[str, Mapping[int, int]]


class Predictor(Protocol):
    """Draws and densities of the outcome at new rows."""

    n_chains: int
    n_draws: int
    takes_frames: bool

    @property
    def names(self) -> Names: ...

    def lengths(self, new: NewData) -> dict[Hashable, int]:
        """The lengths that these inputs give the outcome's axes; see `NewData.lengths`."""

    def prepare(self, new: NewData) -> Prepared: ...


class Simulator(Protocol):
    """A `Predictor` that is the user's own code. It may read any input, and gives only outcomes."""

    def outcomes(self, new: NewData) -> list[xr.DataArray]:
        """Of each scored variable, over `chain`, `draw` and the rows."""


class Describer(Protocol):
    """The outcome without any censoring, or another of a model's variables, at any rows."""

    n_chains: int
    n_draws: int

    def describe(self, new: NewData | None, variable: str | None) -> Described | None:
        """A `variable` is the mean of what is prepared. None if the fitted rows cannot be had."""

    def fitted_inputs(self) -> dict[str, Array]:
        """The inputs that the outcome rests on, in the fit's order, as new data could give them."""

    def classes(self) -> list[Any] | None:
        """The labels of the outcome's classes 0, 1, 2, ..., if the model has any."""


class ModelData(Protocol):
    """What a model knows of its data that the fit's own groups may not say."""

    observed_names: list[str]

    @property
    def n_clustered(self) -> int:
        """How many elements of its parameters may belong to a cluster that no draw has visited."""

    def censored(self) -> Array | None:
        """−1 for an observation that is censored on the left, 1 on the right, else 0.

        None if no scored variable can be censored.
        """

    def bounds(self) -> Floats:
        """The lower and the upper bound of each observation's censoring, (2, obs), or ±inf."""

    def column(self, name: str) -> Array | None:
        """An input that has a value for each observation, if there is one of this name."""

    def frame_rows(self) -> tuple[pd.Index, Positions] | None:
        """For a model of a data frame: its index, and the place in it of each observation."""


class Mark(NamedTuple):
    """A number by which a model is recognised, and the size that its rounding goes with."""

    value: float
    size: float


Marks = Mapping[str, Mark]
# The remedy for a model that is not the saved one.
SAME_MODEL = "Build it as it was fitted, on the data that it was fitted to."


class Fingerprint(Protocol):
    """What a saved stack keeps of a model, so that it can tell it from any other when loaded."""

    def needed(self) -> set[str]:
        """The variables of the posterior without which the model cannot be evaluated."""

    def further_groups(self) -> Groups:
        """What predicting needs that neither the posterior nor a model built anew would have."""

    def probe(self) -> Floats:
        """The model's terms at the first and the last draw, (2, obs)."""

    def marks(self) -> Marks:
        """Summaries of its inputs, labels and priors, each under the words for it."""
