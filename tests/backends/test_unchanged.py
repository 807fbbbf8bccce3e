"""The user's model is never changed, and is held to the fit whichever sampler made that."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import nutpie
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import find_rng_nodes
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors

import pmstack
from pmstack import Fit, InputError
from pmstack.backends.pymc.sampling.samplers import Sampler
from pmstack.data.generations import container
from tests import gallery
from tests.fitting import sample
from tests.gallery import FORMS, FRAME, Formula
from tests.truth import groups

AS_BUILT = [(name, False) for name, form in FORMS.items() if not form.sampled]
FROZEN = [(name, True) for name, _ in AS_BUILT[::6] if not isinstance(FORMS[name], Formula)]


def state_of(model):
    """Its names, values and graphs, and the state of its generators."""
    roots = [*model.named_vars.values(), *model.rvs_to_values.values(), *model.dim_lengths.values()]
    graph = []
    for v in ancestors(roots):
        held = v.get_value() if isinstance(v, SharedVariable) else getattr(v, "data", None)
        held = held.bit_generator.state if isinstance(held, np.random.Generator) else held
        is_array = isinstance(v, Constant | SharedVariable) and isinstance(held, np.ndarray)
        graph.append(
            (v, v.name, held.tobytes() if is_array else repr(held), v.owner and [*v.owner.inputs])
        )
    names = [
        [v.name for v in kind] for kind in (model.basic_RVs, model.data_vars, model.value_vars)
    ]
    tables = model.named_vars, model.named_vars_to_dims, model.coords, model.rvs_to_initial_values
    return graph, names, [dict(table) for table in tables]


def seeded_draws(model):
    states = [(rng, rng.get_value()) for rng in find_rng_nodes(model.free_RVs)]
    draws = [v.tolist() for v in pm.draw(model.free_RVs, random_seed=0)]
    for rng, state in states:
        rng.set_value(state)
    return draws


@pytest.mark.slow
@pytest.mark.parametrize(("name", "frozen"), AS_BUILT + FROZEN)
def test_no_call_changes_the_model(name, frozen, interpreted, monkeypatch, tmp_path):
    form = FORMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = form.fit()
        if isinstance(form, Formula):
            fit.model.build()
        fit = replace(fit, model=freeze_dims_and_data(fit.model)) if frozen else fit
        model = fit.model.backend.model if isinstance(form, Formula) else fit.model
        draws, before = seeded_draws(model), state_of(model)

        # A refit's model is made and its density built. Only the sampler is spared.
        def build_only(self, *_):
            self.model.logp()
            raise RuntimeError("not sampled")

        monkeypatch.setattr(Sampler, "_compile", lambda self: None)
        monkeypatch.setattr(Sampler, "sample", build_only)
        posterior = groups(fit.data)["posterior"].isel(draw=slice(30))
        fit = replace(fit, data=container({"posterior": posterior}))
        result = pmstack.stack([fit], cv=pmstack.cv.LOO(max_refits=0))
        new = FRAME[:3] if isinstance(form, Formula) else {"x": gallery.X[:3]}
        for call in (
            lambda: pmstack.loo(fit, integrate=True, moment_match=True),
            lambda: pmstack.stack([fit], cv=pmstack.cv.KFold(2)),
            lambda: result.posterior_predictive(3),
            lambda: result.predict(new, draws=3),
            lambda: result.log_density(new, form.y[:3]),
            lambda: result.save(tmp_path / "stack.nc", draws=True),
            lambda: pmstack.load(tmp_path / "stack.nc", models={"model_1": fit.model}),
        ):
            with suppress(pmstack.PmstackError):
                call()
            assert state_of(model) == before
        assert seeded_draws(model) == draws


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
@pytest.mark.parametrize("sampler", ["nutpie itself", "numpyro", "blackjax"])
def test_a_model_whose_data_were_set_anew_is_not_the_fits(sampler):
    with pm.Model() as model:
        mean = pm.Normal("b") * pm.Data("x", gallery.X)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=gallery.Y)
    if sampler == "nutpie itself":
        fit = nutpie.sample(nutpie.compile_pymc_model(model), chains=2, seed=0, progress_bar=False)
    else:
        pytest.importorskip(sampler)
        fit = sample(model, 300, chains=1, nuts_sampler=sampler)
    fit = container({name: groups(fit)[name] for name in ("posterior", "sample_stats")})
    assert np.isfinite(pmstack.loo(Fit(fit, model), max_refits=0).elpd)
    pm.set_data({"x": gallery.X + 0.5}, model=model)
    with pytest.raises(InputError, match="log posterior that the sampler recorded"):
        pmstack.loo(Fit(fit, model), max_refits=0)
