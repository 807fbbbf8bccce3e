"""All that pmstack uses of Bambi that it does not promise to keep.

Each function has a test of its own, which names the attribute when a new release moves it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pmstack.runtime import Floats

if TYPE_CHECKING:
    import bambi


def pymc_model(spec: "bambi.Model") -> pm.Model:
    return spec.backend.model


def centring(spec: "bambi.Model") -> Iterator[tuple[str, list[str], Floats]]:
    """Each intercept that is sampled at its predictors' means, their slopes, and those means."""
    for built in spec.backend.distributional_components.values():
        part = built.component
        if part.intercept_term and part.common_terms and spec.center_predictors:
            terms = [part.intercept_term, *part.common_terms.values()]
            intercept, *slopes = (term.alias or term.name for term in terms)
            yield intercept, slopes, built.design_matrix_without_intercept.mean(axis=0)


@contextmanager
def summaries_held(spec: "bambi.Model", frame: pd.DataFrame) -> Iterator[None]:
    """Inside, a call in the formula that sums up its rows, as np.mean(x), is that of `frame`."""

    def summaries(node: Any, env: object) -> Iterator[tuple[Any, object]]:
        for part in (*getattr(node, "args", ()), *getattr(node, "kwargs", {}).values()):
            value = part.eval(frame, env) if hasattr(part, "callee") else None
            if isinstance(value, np.ndarray | np.generic | int | float) and np.shape(value)[:1] != (
                len(frame),
            ):
                yield part, value
            else:
                yield from summaries(part, env)

    held: list[tuple[Any, object]] = []
    for built in spec.backend.distributional_components.values():
        design = built.component.design
        terms = [] if design.common is None else list(design.common.terms.values())
        terms += [] if design.group is None else [term.expr for term in design.group.terms.values()]
        for call in (part for term in terms for part in getattr(term, "components", ())):
            held += summaries(call.call, call.env) if hasattr(call, "call") else []
    try:
        for part, value in held:
            part.eval = lambda *_, value=value: value
        yield
    finally:
        for part, _ in held:
            vars(part).pop("eval", None)
