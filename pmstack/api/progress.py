"""Progress bars for the methods of a result."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from pmstack.runtime import progress

Function = TypeVar("Function", bound=Callable[..., Any])


def with_progress(method: Function) -> Function:
    """Show bars in a method of `Stack` or `Prediction` if they were wanted in `stack`."""

    @wraps(method)
    def shown(self: Any, *args: Any, **kwargs: Any) -> Any:
        with progress.showing(self._progressbar):
            return method(self, *args, **kwargs)

    return cast(Function, shown)
