import gc
import logging
import sys
import warnings

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)
# The compilers make millions of small objects, and the default collects after every few hundred.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


DEPRECATIONS = []
_warn = warnings.warn


def _noting_deprecations(message, category=None, stacklevel=1, *args, **options):
    """pmstack hushes its libraries' warnings, so no filter would see those about its own calls."""
    kind = type(message) if isinstance(message, Warning) else category or UserWarning
    if issubclass(kind, DeprecationWarning | PendingDeprecationWarning | FutureWarning):
        frames = [sys._getframe(1)]
        while len(frames) < max(stacklevel, 2) and frames[-1].f_back:
            frames.append(frames[-1].f_back)
        if frames[-1].f_globals.get("__name__", "").startswith("pmstack."):
            DEPRECATIONS.append(f"{frames[-1].f_code.co_qualname}: {message}")
    _warn(message, category, stacklevel + 1, *args, **options)


warnings.warn = _noting_deprecations


@pytest.fixture(autouse=True)
def deprecations():
    """A test fails if pmstack makes a call that is deprecated."""
    yield DEPRECATIONS
    noted = DEPRECATIONS.copy()
    DEPRECATIONS.clear()
    assert not noted


@pytest.fixture
def interpreted():
    """For tests of graphs and not of their compiled form: nothing waits for a compiler."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def compile_once(monkeypatch, compiled={}):  # noqa: B006
    """Refits of one model on the same data share its compiled code. Gives the list of refits made.

    Nothing else is shared, so each sampler starts from the draws of its own fit.
    """
    from pmstack.backends.pymc.sampling import linking
    from pmstack.backends.pymc.sampling.samplers import Sampler
    from tests.fitting import fingerprint

    calls = []
    original_compile, original_sample = linking.for_nutpie, Sampler.sample

    def remembered(model, *arguments):
        if (key := fingerprint(model)) not in compiled:
            compiled[key] = original_compile(model, *arguments)
            if not isinstance(compiled[key], linking._Linked):
                pytest.fail("The model was left to nutpie's own compiling.")
        return compiled[key]

    def counted(self, held_out, power, settings, seed):
        calls.append((held_out.tolist(), power.max(), settings))
        return original_sample(self, held_out, power, settings, seed)

    monkeypatch.setattr(linking, "for_nutpie", remembered)
    monkeypatch.setattr(Sampler, "sample", counted)
    return calls
