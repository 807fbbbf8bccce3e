import io
import sys

import numpy as np
import pytest
from rich.cells import cell_len

import pmstack
from tests.truth import Regression, rivals


def test_a_stack_shows_its_rows_best_first():
    result = pmstack.stack(dict(reversed(rivals().items())))
    title, _, header, first, *_ = repr(result).splitlines()
    assert title == "2 models weighted by stacking (leave-one-out, 40 points)"
    assert header.split()[:3] == ["weight", "elpd", "se"]
    weight, elpd = float(result.weights.sel(model="a")), result.elpd["a"].elpd
    assert first.split()[:3] == ["a", f"{weight:.3f}", f"{elpd:.1f}"]


def test_an_elpd_shows_what_is_wrong_and_the_remedy():
    with pytest.warns(pmstack.ReliabilityWarning):
        found = pmstack.loo(Regression.simulated(outliers=[(8, 7)]).fit())
    assert f"elpd {found.elpd:.1f}, se {found.se:.1f}" in repr(found)
    assert "y_dim_0=0 (k̂ =" in repr(found)
    assert "Fit(idata, model)" in repr(found)


def test_a_name_cannot_drive_the_terminal():
    text = repr(pmstack.stack({"\x1b[2J[bold]a\nb": np.ones(3), "模型": -np.ones(3)}))
    assert "\x1b" not in text
    assert r"\x1b[2J[bold]a\nb" in text
    assert "模型" in text


def test_a_point_that_several_models_repair_counts_once():
    model = Regression.simulated(outliers=[(12, 3)])
    fits = [pmstack.Fit(model.fit(), refit=model.hook()) for _ in range(3)]
    result = pmstack.stack(fits, random_seed=0)
    assert result.table()["n_repaired"].tolist() == [1, 1, 1]
    assert "Repaired: 1 point where" in str(result)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932"])
def test_a_result_can_be_printed_in_any_encoding(monkeypatch, encoding):
    result = pmstack.stack({"é 模型 β": -np.arange(1.0, 4), "b": -np.ones(3) * 9})
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), encoding))
    print(result, result.elpd["b"], result.score(), flush=True)
    header, *rows = output.buffer.getvalue().decode(encoding).splitlines()[2:5]
    assert "max k-hat" in header
    assert {cell_len(row) for row in rows} == {len(header)}
