"""The strings that stand for a scheme with its defaults."""

from collections.abc import Callable

from pmstack.cv.kfold import KFold
from pmstack.cv.loo import LOO
from pmstack.cv.scheme import Scheme
from pmstack.cv.waic import WAIC
from pmstack.errors import unknown

SCHEMES: dict[str, Callable[[], Scheme]] = {"loo": LOO, "kfold": KFold, "waic": WAIC}


def resolve(cv: str | Scheme) -> Scheme:
    if isinstance(cv, Scheme):
        return cv
    if isinstance(cv, str) and cv.lower() in SCHEMES:
        return SCHEMES[cv.lower()]()
    raise unknown("cv", cv, SCHEMES, Scheme)
