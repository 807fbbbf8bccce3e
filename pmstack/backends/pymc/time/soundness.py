"""When a continuation is right: it has a known form, and appending times changes no fitted term."""

from collections.abc import Mapping

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pmstack.backends.pymc.graph import Graph
from pmstack.backends.pymc.graph.op_classes import kind_of
from pmstack.backends.pymc.likelihoods.missing import Imputed
from pmstack.backends.pymc.model.log_terms import terms_of
from pmstack.backends.pymc.new_rows import reproduction
from pmstack.backends.pymc.new_rows.outcomes import Outcomes
from pmstack.backends.pymc.new_rows.prior import Prior
from pmstack.backends.pymc.new_rows.request import anew
from pmstack.backends.pymc.time.feedback import Sensitivity
from pmstack.backends.pymc.time.longer import Longer, padded
from pmstack.backends.pymc.time.steps import AllAtOnce, Feed, Past, Steps, by_time
from pmstack.errors import InputError
from pmstack.runtime import Array, Draws, some_draws

KNOWN_FORMS = (
    "Write it as a random walk, pm.AR, a pm.CustomDist of a scan with one state, or a function of "
    "independent steps."
)
# PyMC sums their terms over time. Their parameters have no axis of time.
SUMMED = ("RandomWalkRV", "AutoRegressiveRV")


def is_process(rv: Variable) -> bool:
    return kind_of(rv) == "MvNormalRV" and rv.ndim == 1


def require_one_series(outcomes: Outcomes) -> None:
    fitted = outcomes.fitted
    if isinstance(fitted.likelihoods[0], Imputed) or outcomes.selection is not None:
        raise InputError(
            "its outcome is observed at only some of its times, and pmstack cannot continue such "
            "a model. Give it a row for each observed time, with an index into its latent series."
        )
    if outcomes.known[fitted.names[0]].shape != fitted.templates[0].shape:
        raise InputError(
            "its outcome has no term for each of its values, and pmstack cannot continue it. Write "
            "it with one, and with any lags of the outcome as inputs."
        )


def require_continuable(longer: Longer, name: str, feed: Feed | None) -> None:
    """Refuse a variable whose new times could not be drawn from what it is given here."""
    fitted, rv = longer.fitted, longer.outcomes.random[name]
    is_recursion = longer.recursions[name] is not None
    if name == longer.name:
        if (fitted.joint and not is_recursion) or (feed and is_recursion):
            raise InputError(
                f"the times of {name!r} depend on each other, and its parameters on the past too. "
                "Give it a term for each time, and keep its process or walk as a latent variable."
            )
        if feed and kind_of(rv) == "CensoredRV":
            raise InputError("its lags are of a censored outcome, which pmstack cannot feed back.")
        return
    model, prior = fitted.constrained, Prior(fitted, name)
    prior.require_uncut()
    for other in (*model.potentials, *model.observed_RVs):
        bears = other in model.potentials or other.name in longer.given
        if bears and model[name] in ancestors([other], blockers=set(model.basic_RVs) - {other}):
            raise InputError(
                f"{other.name!r} bears on {name!r}, and a draw of its future would not heed that. "
                "Write all of its prior as its distribution, and give no other outcome of it."
            )
    axis = longer.growth[name].axis
    if not (is_recursion or is_process(rv)) and (
        axis in prior.zero_sum_axes or not prior.is_independent(axis)
    ):
        raise InputError(
            f"the values of {name!r} depend on each other in time, in a way that pmstack cannot "
            f"continue. {KNOWN_FORMS}"
        )


def require_sound(longer: Longer, steps: Mapping[str, Steps]) -> None:
    """Append times, with values that were fitted, and get back the terms of the fit."""
    fitted, outcome = longer.fitted, steps[longer.name]
    draws = some_draws(fitted.draws, reproduction.checked_draws(fitted.n_draws))
    for name in longer.growth.keys() & fitted.draws.keys():
        draws[anew(name)] = np.array([padded(one, longer.growth[name]) for one in draws[name]])
    try:
        for name in longer.values:
            longer.variables[name].set_value(
                padded(longer.fitted_values(name), longer.growth[name])
            )
        for name, own in steps.items():
            values = longer.values[name][None] if name == longer.name else draws[anew(name)]
            keeps_terms = _keeps_its_terms(longer, name, own, draws, by_time(values, own.axis))
            if not (keeps_terms and longer.is_steady(name)):
                raise _looks_ahead(longer, name)
        if isinstance(outcome, AllAtOnce):
            values = by_time(longer.values[longer.name][None], outcome.axis)
            require_given_only_the_past(Sensitivity(outcome, draws, values), longer.name)
    finally:
        for name, values in longer.values.items():
            longer.variables[name].set_value(values)


def require_given_only_the_past(sensitivity: Sensitivity, name: str) -> None:
    steps = sensitivity.steps
    assert isinstance(steps, AllAtOnce)
    if steps.feed is not None:
        sensitivity.require_causal(steps.feed.inputs)
    if steps.translation is None and not sensitivity.has_separate_terms():
        raise InputError(
            f"the density of {name!r} ties its times together, in a way that pmstack cannot "
            f"continue. {KNOWN_FORMS} Or pass the earlier values as inputs, with Fit(..., lags=)."
        )


def reproduces_terms(
    outcomes: Outcomes, name: str, steps: Steps, draws: Draws, values: Array
) -> bool:
    """Whether the steps give the model's own terms at the fitted times. `values` may go on."""
    model, count = outcomes.fitted.constrained, reproduction.DRAWS
    (terms,) = Graph(model.value_vars, terms_of(model, [model[name]]))(draws, count)
    if terms.ndim <= steps.axis + 1:
        return False
    terms = by_time(terms, steps.axis)
    times = np.arange(max([0, *steps.lags]), terms.shape[1])
    past = Past(0, dict.fromkeys(steps.lags, np.broadcast_to(values, (count, *values.shape[1:]))))
    actual = steps.log_density(draws, count, times, past, values)
    return reproduction.reproduces(
        actual, terms[:, times], 1e-4 if values.dtype == np.float32 else 1e-6
    )


def _keeps_its_terms(longer: Longer, name: str, steps: Steps, draws: Draws, values: Array) -> bool:
    rv, outcomes = longer.outcomes.random[name], longer.outcomes
    if longer.recursions[name] is not None and kind_of(rv) in SUMMED:
        return True
    if not is_process(rv):
        return reproduces_terms(outcomes, name, steps, draws, values)
    length = longer.growth[name].length
    inputs = [
        *outcomes.fitted.constrained.value_vars,
        *(v for v in steps.inputs if v.name not in outcomes.fitted.draws),
    ]
    (long_rv,) = longer.graphs(name, {})
    moments = [*rv.owner.inputs[2:], *long_rv.owner.inputs[2:]]
    *before, mean, covariance = Graph(inputs, moments)(draws, reproduction.DRAWS)
    after = mean[:, :length], covariance[:, :length, :length]
    return all(map(reproduction.reproduces, after, before))


def _looks_ahead(longer: Longer, name: str) -> InputError:
    inputs, parameters = longer.outcomes.names_behind([longer.outcomes.random[name]])
    suspects = [other for other in (*inputs, *parameters) if other in longer.growth]
    through = f" through {' or '.join(map(repr, suspects))}" if suspects else ""
    return InputError(
        f"{name!r} looks ahead{through}: when further times are appended, earlier ones change. "
        "That is so for a lead, a centred window, a sum from the end, or pt.linspace. Let each "
        "time rest on earlier ones, or compute such an input before the model."
    )
