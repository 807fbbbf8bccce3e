"""Which kind a table is: one model's draws, one model's results, or a column for each model."""

import numpy as np
import pandas as pd
import pytest

import pmstack
from pmstack import InputError, ReliabilityWarning
from tests.truth import Regression, run_r

DRAWS = Regression.simulated(12).fit(chains=1, draws=600)["log_likelihood"]["y"].values[0]
EXPECTED = pmstack.loo(DRAWS)


@pytest.mark.parametrize("name", ["log_lik[{}]", "log_lik.{}", "log_lik.{}."])
@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ",", "index": False}, {"encoding": "utf-16"}], ids=str
)
def test_a_table_of_draws_is_one_model(tmp_path, name, options):
    frame = pd.DataFrame(DRAWS, columns=[name.format(i) for i in range(1, 13)]).assign(beta=-0.5)
    frame.to_csv(tmp_path / "m.csv", **options)
    for data in (frame, tmp_path / "m.csv"):
        (found,) = pmstack.stack(data).elpd.values()
        np.testing.assert_allclose(found.elpd_i, EXPECTED.elpd_i)
        np.testing.assert_allclose(found.pareto_k, EXPECTED.pareto_k)


def test_r_loos_pointwise_table_is_one_model_with_its_k(tmp_path):
    path = tmp_path / "m.csv"
    saving = f"x <- loo(ll, r_eff = rep(1, 12)); write.csv(x$pointwise, '{path}')"
    k = run_r(f"{saving}; pareto_k_values(x)", ll=DRAWS)
    for data in (path, pd.read_csv(path)):
        (found,) = pmstack.stack(data).elpd.values()
        np.testing.assert_allclose(found.elpd_i, EXPECTED.elpd_i, atol=1e-6)
        np.testing.assert_allclose(found.pareto_k, k)
    with pytest.warns(ReliabilityWarning, match="12 of 12"):
        pmstack.stack(pd.read_csv(path).assign(influence_pareto_k=0.9))


def test_draws_under_bare_numbers_are_doubted(tmp_path):
    pd.DataFrame(DRAWS).add_prefix("V").to_csv(tmp_path / "m.csv")
    with pytest.warns(ReliabilityWarning, match="observations"):
        pmstack.stack(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("elpd_diff,se_diff,elpd_loo\n0,0,-3.5\n-1.5,0.5,-5\n", "no column of pointwise elpd"),
        ("elpd_loo,p_loo,elpd_loo.1\n-1.5,0.1,-2\n", "2 models side by side"),
        (".draw,i,log_lik\n1,1,-1.5\n1,2,-2.5\n", "several rows for each draw"),
        ("lp__,beta\n-1.5,2\n-2.5,1\n", "no log_lik"),
    ],
)
def test_tables_of_another_kind_are_named_as_that(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        pmstack.stack(tmp_path / "t.csv")


def test_a_windows_code_page_is_read_and_named(tmp_path):
    (tmp_path / "t.csv").write_bytes("lineær;b\r\n-1,5;-2\r\n-0,5;-0,25\r\n".encode("cp1252"))
    with pytest.warns(ReliabilityWarning, match="Windows-1252"):
        result = pmstack.stack(tmp_path / "t.csv")
    assert result.elpd["lineær"].elpd_i.values.tolist() == [-1.5, -0.5]
