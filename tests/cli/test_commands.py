import csv
import io
import json
import re
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pmstack
from pmstack.cli import main
from tests.readers.test_files import write_chains
from tests.truth import Regression, changed, rivals

FITS = rivals()
RESULT = pmstack.stack(FITS)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, fit in FITS.items():
        fit.to_netcdf(f"{name}.nc")

    def run(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_compare_in_each_format(run):
    assert run("compare", "a.nc", "b.nc") == (0, repr(RESULT) + "\n", "")
    rows = json.loads(run("compare", "a.nc", "--format", "json", "named=b.nc")[1])
    assert list(rows) == ["a", "named"]
    assert rows["named"]["weight"] == pytest.approx(float(RESULT.weights[1]))
    assert (rows["a"]["elpd"], rows["a"]["se"]) == pytest.approx(
        (RESULT.elpd["a"].elpd, RESULT.elpd["a"].se)
    )
    header, first, second = csv.reader(
        io.StringIO(run("compare", "=1+1=a.nc", "b,\n=b.nc", "--format", "csv")[1])
    )
    assert header == ["model", *rows["a"]]
    assert (first[0], second[0]) == ("'=1+1", "b,\\n")


def test_a_table_of_densities_and_a_seed(run):
    pd.DataFrame({name: elpd.elpd_i for name, elpd in RESULT.elpd.items()}).to_csv("t.csv")
    arguments = ("compare", "t.csv", "--method", "Pseudo-BMA+", "--seed", "3", "--format", "json")
    rows = json.loads(run(*arguments)[1])
    assert rows["a"]["p"] is None
    assert rows["a"]["weight"] == pytest.approx(
        float(pmstack.stack(FITS, "pseudo-bma+", random_seed=3).weights[0])
    )


def test_loo_sends_its_warning_to_stderr(run):
    Regression.simulated(outliers=[(40, 6)]).fit().to_netcdf("c.nc")
    status, out, err = run("loo", "c.nc", "--var-name", "y", "--format", "json")
    assert status == 0
    assert json.loads(out)["c"]["n_unreliable"] == 1
    assert err.startswith("pmstack: warning: Model 'c': 1 of 30")


def test_mix_and_the_report(run, tmp_path):
    assert (
        run("mix", "a.nc", "<b>=b.nc", "-o", "mixed.nc", "--draws", "70", "--html", "r.html")[0]
        == 0
    )
    assert az.from_netcdf("mixed.nc").posterior_predictive["y"].shape == (1, 70, 40)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert "<b>" not in page


def test_stans_chains(run, tmp_path):
    write_chains(tmp_path)
    quoted = run("compare", "out-*.csv", "--format", "json")[1]
    assert list(json.loads(quoted)) == ["out"]
    assert run("compare", "out=out-1.csv", "out=out-2.csv", "--format", "json")[1] == quoted
    assert "1000 draws" in run("loo", "out-1.csv", "out-2.csv")[1]
    assert "quoted glob" in run("compare", "out-1.csv", "out-2.csv")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare a.nc missing.nc", "no file 'missing.nc'"),
        ("compare a.nc a.nc", "named 'a.nc'"),
        ("compare a.nc b.nc --method best", "not known"),
        ("compare a.nc b.nc --var-name z", "no observed variable 'z'"),
        ("compare a.nc --seed -1", "--seed must be at least 0"),
        ("compare a.nc --format xml", "invalid choice"),
        ("compare a.nc --frmat csv", "unrecognized"),
        ("compare a.nc b.nc --html b.nc", "would replace an input"),
        ("mix a.nc b.nc -o ./a.nc", "would replace an input"),
        ("mix a.nc b.nc -o no/where.nc", "folder that exists"),
        ("mix a.nc b.nc", "required"),
        ("loo a.nc b.nc", "only CmdStan's"),
        ("loo .", "no log_likelihood|cannot be read"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, tmp_path, arguments, message):
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert any(part in err for part in message.split("|"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("flag", "shown"), [("--help", "examples:"), ("--version", pmstack.__version__)]
)
def test_help_and_version_load_not_even_numpy(flag, shown):
    command = [sys.executable, "-X", "importtime", "-m", "pmstack", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert shown in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("compare a.nc b.nc --method best", "--method 'best' is not known"),
        ("compare a.nc b.nc --method bma", "another --method"),
        ("compare a.nc b.nc --method aic", "another --method"),
        ("compare a.nc b.nc --seed -1", "--seed must"),
        ("compare a.nc b.nc --var-name z", "one name"),
        ("compare a.nc two.nc", "--var-name"),
        ("compare a.nc bare.nc", "save the fit again"),
        ("compare a.nc masked.npy", "--shared-rows"),
        ("compare a.nc masked.npy --method stacking-crps", "with its posterior predictive"),
        ("compare a.nc doubled.nc", "only in Python"),
        ("mix masked.npy -o out.nc", "with its posterior predictive"),
        ("loo wild.npy", "Sample more draws"),
    ],
)
def test_remedies_are_the_command_lines_own(run, arguments, remedy):
    terms = FITS["a"]["log_likelihood"]["y"].values
    np.save("masked.npy", terms * (np.arange(40) > 3))
    np.save("wild.npy", terms * 300)
    changed(FITS["a"], lambda group: group.assign(z=group["y"])).to_netcdf("two.nc")
    changed(FITS["a"], lambda group: group * 2).to_netcdf("doubled.nc")
    changed(FITS["a"], without=["log_likelihood"]).to_netcdf("bare.nc")
    errors = run(*arguments.split())[2]
    assert remedy in errors
    assert not re.search(r"Fit\(|pm\.|pmstack\.\w|\w=['.,]", errors)


def test_metrics_in_each_format(run):
    assert run("metrics", "a.nc", "b.nc") == (0, repr(RESULT.metrics()) + "\n", "")
    table = RESULT.metrics(["mae", "width"], prob=0.5)
    flags = ["--metric", "mae", "--metric", "width", "--prob", "0.5", "--format"]
    _, printed, notes = run("metrics", "a.nc", "b.nc", *flags, "csv")
    assert np.allclose(pd.read_csv(io.StringIO(printed), index_col=[0, 1]), table)
    assert "hold 50%" in notes
    lines = json.loads(run("metrics", "a.nc", "b.nc", "--by", "y_dim_0", *flags, "json")[1])
    assert lines[0] | {"value": 0} == {
        "metric": "mae",
        "y_dim_0": 0,
        "model": "mixture",
        "value": 0,
        "se": None,
        "diff": 0,
        "dse": None,
    }
    assert run("metrics", "a.nc", "--metric", "auc")[0] == 2
