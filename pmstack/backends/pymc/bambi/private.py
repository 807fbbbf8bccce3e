"""All that pmstack uses of Bambi that it does not promise to keep, or has renamed.

Each function has a test of its own, which names the attribute when a new release moves it.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pymc as pm

from pmstack.errors import InputError, first_line

if TYPE_CHECKING:
    import bambi

_OLDEST, _NEWEST = (0, 17), (0, 21)


@contextmanager
def reading() -> Iterator[None]:
    """Name the version of Bambi as the cause of a failure, if pmstack was not tested with it."""
    import bambi

    version = tuple(map(int, re.findall(r"\d+", bambi.__version__)[:2]))
    try:
        yield
    except Exception as error:
        if _OLDEST <= version <= _NEWEST:
            raise
        oldest, newest = (".".join(map(str, known)) for known in (_OLDEST, _NEWEST))
        raise InputError(
            f"pmstack reads the models of Bambi {oldest} to {newest}, and could not read this one "
            f"of Bambi {bambi.__version__}. Install one of those. Or leave the model out, and pass "
            "the fit after model.compute_log_likelihood(idata). The failure was: "
            + first_line(error)
        ) from (error.__cause__ or error)


def pymc_model(spec: "bambi.Model") -> pm.Model:
    return spec.backend.model


def response_term(spec: "bambi.Model") -> Any:
    return spec.response_term if hasattr(spec, "response_term") else spec.response_component.term


def conditional_parameters(spec: "bambi.Model") -> dict[str, Any]:
    """The likelihood's parameters that have a formula, each with its terms."""
    is_renamed = hasattr(spec, "conditional_parameters")
    return dict(spec.conditional_parameters if is_renamed else spec.distributional_components)


def marginal_parameters(spec: "bambi.Model") -> dict[str, Any]:
    """Its other parameters, each with its prior or its fixed value."""
    is_renamed = hasattr(spec, "marginal_parameters")
    return dict(spec.marginal_parameters if is_renamed else spec.constant_components)


def label(term: Any) -> str:
    """The name of a term or a parameter in the PyMC model and in the posterior."""
    return str(term.alias or term.name)


def inverse_link(spec: "bambi.Model", parameter: str) -> Callable[[Any], Any]:
    link = spec.family.link[parameter]
    inverse: Callable[[Any], Any] = spec.backend.INVLINKS.get(link.name) or link.linkinv_backend
    return inverse


def distribution(spec: "bambi.Model") -> Any:
    """The PyMC distribution of the family's likelihood."""
    from bambi.backend.utils import get_distribution_from_likelihood

    return get_distribution_from_likelihood(spec.family.likelihood)
