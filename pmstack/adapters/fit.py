"""`Fit`: a fit, and what else the user knows of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fit, and what else is known of it. Wherever a fit is taken, bare `data` will do.

    Parameters
    ----------
    data
        An ``InferenceData`` or ``DataTree``; a Dataset or DataArray of log likelihoods; an array
        of them, ``(draws, obs)`` or ``(chain, draw, obs...)``; the path of a netCDF, Zarr or
        ``.npy`` file; CmdStan's CSV files as a list or a glob; a CmdStanPy fit; an `Elpd` or an
        ArviZ ``ELPDData``; or a 1-D array or Series of held-out log densities.
    model : pymc.Model or bambi.Model, optional
        The model that was fitted. With it pmstack refits unreliable points, computes what the
        fit lacks, and predicts on new data. It is never changed.
    var_name : str or list of str, optional
        Which observed variable to score. A list joins several end to end.
    transform : str or tuple of functions, optional
        Says that the model describes this function of the outcome: ``"log"``, ``"log1p"``,
        ``"sqrt"``, or your own. The Jacobian is added and predictions are mapped back. Your own
        is ``(forward, inverse)``, which is differentiated numerically, or
        ``(forward, inverse, log_jacobian)``, the last a function of the outcome.
    refit : callable or arviz.SamplingWrapper, optional
        ``refit(holdout)`` gets integer positions in this fit's flattened (C order) observations,
        fits without them, and returns their log likelihood, ``(draws, len(holdout))``, or an
        InferenceData with the log likelihood of all points.
    sample_kwargs : mapping, optional
        Sampler settings for refits of `model`, in place of those recorded in the fit.
    log_evidence : float, optional
        The log marginal likelihood, for the methods that need it.
    log_ratio : array, optional
        For draws from an approximation q: log p(θ | y) − log q(θ) at each draw, up to a constant.
        It is found by itself for ADVI and Laplace fits with their model, and in Stan's files.
    """

    data: Any
    model: Any = None
    _: KW_ONLY
    var_name: str | Sequence[str] | None = None
    transform: str | tuple[Callable[..., Any], ...] | None = None
    refit: Any = None
    sample_kwargs: Mapping[str, Any] | None = None
    log_evidence: float | None = None
    log_ratio: Any = None

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = [
            f"{name}={value!r}"
            if isinstance(value, str | float | list | dict)
            else f"{name}=<{type(value).__name__}>"
            for name, value in given.items()
            if value is not None
        ]
        return f"Fit({', '.join(shown)})"


def as_fit(data: Any) -> Fit:
    return data if isinstance(data, Fit) else Fit(data)
