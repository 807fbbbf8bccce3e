import logging

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def interpreted():
    """For tests of graphs and not of their compiled form: nothing waits for a compiler."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def compile_once(monkeypatch, compiled={}):  # noqa: B006
    """The tests of one model share its compiled sampler. Gives the list of refits made."""
    from pmstack.backend.samplers import Sampler

    calls = []
    original_init, original_sample = Sampler.__init__, Sampler.sample

    def init(self, fitted, settings):
        key = tuple(fitted.draws), fitted.n_obs, settings.nuts_sampler, settings.step
        if key not in compiled:
            original_init(self, fitted, settings)
            compiled[key] = vars(self)
        vars(self).update(compiled[key])

    def counted(self, holdout, power, settings, seed):
        calls.append((holdout.tolist(), power.max(), settings))
        return original_sample(self, holdout, power, settings, seed)

    monkeypatch.setattr(Sampler, "__init__", init)
    monkeypatch.setattr(Sampler, "sample", counted)
    return calls
