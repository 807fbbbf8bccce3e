"""Which kind a table is: one model's draws, one model's results, or a column for each model."""

import lzma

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
        ("a.elpd_loo,a.looic,b.elpd_loo,b.looic\n-1.5,3,-2,4\n", "2 models side by side"),
        ("idx,m_i,elpd_loo,looic\n3,1,-1.5,3\n", "subsample"),
        ("chain.1.log_lik.1.,chain.2.log_lik.1.\n-1.5,-2\n", "one model's log likelihood"),
        ("log_lik[a],log_lik[b]\n-1.5,-2\n", "one model's log likelihood"),
        (",0,1\nlog_lik[1],-1.5,-2\nlog_lik[2],-1.5,-2\n", "rows such as"),
        ("model,elpd_loo,looic\na,-1.5,3\nb,-2.5,5\n", "names 2 models"),
        ("model,log_lik[1]\na,-1.5\nb,-2.5\n", "names 2 models"),
        ("chain,draw,log_lik[1]\n1,1,-1.5\n1,1,-2.5\n", "same chain and draw twice"),
        ("warmup,log_lik[1]\nTrue,-1.5\nFalse,-2.5\n", "rows of warm-up"),
        (",log_lik[1]\n1,-1.5\n2,-2.5\nmean,-2\n", "'mean' is a total or a summary"),
        ("id,a,b\nx,-1.5,-2\nTotal,-1.5,-2\nSE,0.5,0.5\n", "'Total' is a total"),
        ("a,b,diff\n-1.5,-2,0.5\n-3.5,-1.5,-2\n", "'diff' is computed"),
        ("id,a,b\nx,-1.5,-2.5\n# 4,-1.5,-2.5\n", "line 3 may be a comment"),
        ('a\n-1.5\n""\n-2.5\n', "line 3 has no value"),
        ('a\n""\n-1.5\n-2.5\n', "line 2 has no value"),
        (",Estimate,SE\nelpd_loo,-27.5,3.5\nlooic,55.5,7.5\n", "'looic' is a total"),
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


@pytest.mark.parametrize(
    "text",
    [
        "Densities by iteration\na,b\n-1.5,-2.5\n-0.5,-1.5\n",
        "a,b,,,,\n-1.5,-2.5,,,,\n-0.5,-1.5,,,,\n",
        '"a" "b"\n"1" -1,5 -2,5\n"2" -0,5 -1,5\n',
    ],
)
def test_titles_padding_and_rs_decimal_commas(tmp_path, text):
    (tmp_path / "t.csv.xz").write_bytes(lzma.compress(text.encode()))
    found = pmstack.stack(tmp_path / "t.csv.xz").elpd
    assert {name: one.elpd for name, one in found.items()} == {"a": -2, "b": -4}


@pytest.mark.parametrize("ids", [[1, 2, 3, 4], [0, 1, 2, 3], [7, 20, 31, 90]])
def test_files_are_lined_up_by_their_ids(tmp_path, ids):
    densities = pd.Series([-1.5, -0.5, -3.5, -2.5], ids, name="elpd")
    densities.to_csv(tmp_path / "a.csv")
    (densities - 1).sort_values().to_csv(tmp_path / "b.csv")
    assert pmstack.compare([tmp_path / "a.csv", tmp_path / "b.csv"])["dse"].max() == 0


def test_a_frame_is_held_to_what_a_file_is():
    frame = pd.DataFrame({"a": [-1.5, -0.5, -2.5], "b": -2.5})
    assert pmstack.stack(frame.rename_axis("sample")).elpd["a"].elpd == -4.5
    with pytest.raises(InputError, match="'Total' is a total"):
        pmstack.stack(frame.set_axis(["x", "y", "Total"]))
    with pytest.raises(InputError, match="'fold' holds"):
        pmstack.stack(frame.assign(fold=[0, 1, 0]))
