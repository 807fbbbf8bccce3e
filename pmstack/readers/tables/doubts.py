"""Rows and columns that people leave in a table of any kind, and that would be misread."""

import re
from collections.abc import Hashable, Iterable, Sequence

from pmstack.errors import InputError

SUMMARY = re.compile(
    r"(grand )?total.*|sum|mean|average|s[de]|std|diff(erence)?|looic|waic|kfoldic", re.IGNORECASE
)
_ELEMENT = re.compile(r"log.?lik\w*(\[.+\]|\.\d+\.?)$", re.IGNORECASE)
_FRACTION = re.compile(r"[-−]|\d*[.,]\d")
_LAST_ROWS = 3


def require_one_model(columns: Iterable[tuple[Hashable, Iterable[object]]]) -> None:
    for name, cells in columns:
        kinds = set(cells) if str(name).lower() in ("model", ".model", "fit") else set()
        if len(kinds) > 1 and any(isinstance(c, str) and not _FRACTION.match(c) for c in kinds):
            raise InputError(
                f"the column {name!r} names {len(kinds)} models, one below the other. Save a "
                "table for each, or put their densities side by side."
            )


def require_no_summary(labels: Sequence[object]) -> None:
    for label in labels[-_LAST_ROWS:]:
        if SUMMARY.fullmatch(str(label)):
            raise InputError(f"the row {label!r} is a total or a summary. Remove it.")


def require_no_elements(names: Iterable[object], along: str) -> None:
    """For a table that is about to be read as held-out densities."""
    found = [name for name in map(str, names) if _ELEMENT.search(name)]
    if len(found) > 1:
        raise InputError(
            f"{along} such as {found[0]!r} are of one model's log likelihood. Save its draws with "
            "a row for each, chain below chain, and the columns log_lik[1], log_lik[2] and so on."
        )
