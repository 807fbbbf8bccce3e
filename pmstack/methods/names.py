"""The strings that stand for a method with its defaults."""

from pmstack.adapters.fit import Fit
from pmstack.errors import InputError, unknown
from pmstack.methods import (
    AIC,
    BMA,
    BayesStacking,
    BestElpd,
    BestEvidence,
    Method,
    PseudoBMA,
    PseudoBMAPlus,
    Stacking,
    StackingOfMeans,
)

METHODS: dict[str, Method] = {
    "stacking": Stacking(),
    "stacking-crps": Stacking("crps"),
    "stacking-energy": Stacking("energy"),
    "stacking-quadratic": Stacking("quadratic"),
    "stacking-dawid-sebastiani": Stacking("dawid-sebastiani"),
    "stacking-of-means": StackingOfMeans(),
    "bayes-stacking": BayesStacking(),
    "pseudo-bma": PseudoBMA(),
    "pseudo-bma-lognormal": PseudoBMA(lognormal=True),
    "pseudo-bma+": PseudoBMAPlus(),
    "aic": AIC(),
    "bma": BMA(),
    "best-elpd": BestElpd(),
    "best-evidence": BestEvidence(),
}


def resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        name = method.lower().replace("bb-pseudo-bma", "pseudo-bma+")
        if name in METHODS:
            return METHODS[name]
    elif hasattr(method, "to_netcdf") or isinstance(method, Fit):
        raise InputError("The second argument is the method. Pass all fits in one dict or list.")
    raise unknown("method", method, METHODS, Method)


def is_quick(method: Method) -> bool:
    """Whether the method takes only a moment to weigh again, once it has weighed."""
    if isinstance(method, Stacking):
        return method.score in ("log", "crps", "energy", "quadratic") and method.concentration >= 1
    return isinstance(method, PseudoBMA | BestElpd) or method == StackingOfMeans()


def name_of(method: Method) -> str:
    """The method's string if it has its defaults, else its `repr`."""
    return next((name for name, known in METHODS.items() if known == method), repr(method))
