import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmstack
from pmstack import InputError, readers
from tests.truth import Regression, groups, rivals

FIT = Regression.simulated(12).fit(chains=2, draws=500)
LOG_LIK = FIT["log_likelihood"]["y"].values.reshape(2, 500, 4, 3)
Y_REP = FIT["posterior_predictive"]["y"].values.reshape(2, 500, 4, 3)

HEADER = """\
# stan_version_major = 2
# stan_version_minor = 36
# stan_version_patch = 0
# model = line_model
# method = sample (Default)
#   sample
#     num_samples = {samples}
#     num_warmup = 25
#     save_warmup = {saved}
#     thin = {thin}
#     adapt
#       engaged = true (Default)
#     algorithm = hmc (Default)
#       hmc
#         engine = nuts (Default)
#           nuts
#             max_depth = 10 (Default)
#         metric = diag_e (Default)
# id = {chain}
# random
#   seed = 1
"""


def write_chains(folder, saved="false", thin=1, suffix=".csv", name="log_lik"):
    """As CmdStan does: matrices column by column, and comments after warm-up and at the end."""
    columns = ["lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__"]
    columns += ["energy__", "beta.1", "beta.2"]
    columns += [f"{v}.{i}.{j}" for v in (name, "y_rep") for j in (1, 2, 3) for i in (1, 2, 3, 4)]
    paths = []
    for chain in range(2):
        matrices = [a[chain].transpose(0, 2, 1).reshape(500, -1) for a in (LOG_LIK, Y_REP)]
        rows = np.hstack([np.zeros((500, 7)), FIT["posterior"]["beta"][chain], *matrices])
        lines = [
            HEADER.format(samples=500 * thin, saved=saved, thin=thin, chain=chain + 1)
            + ",".join(columns)
        ]
        lines += [",".join(["-99"] * len(columns))] * (
            -(-25 // thin) if saved in ("1", "true") else 0
        )
        lines += [
            "# Adaptation terminated",
            "# Step size = 0.8",
            "# Diagonal elements of inverse mass matrix:",
            "# 1, 1",
        ]
        lines += [",".join(map(str, row)) for row in rows]
        lines += [
            "# ",
            "#  Elapsed Time: 0.1 seconds (Warm-up)",
            "#                0.1 seconds (Sampling)",
            "#                0.2 seconds (Total)",
            "# ",
            "",
        ]
        paths.append(folder / f"out-{chain + 1}{suffix}")
        data = "\n".join(lines).encode()
        paths[-1].write_bytes(gzip.compress(data) if suffix.endswith("gz") else data)
    return paths


def assert_is_the_fit(data, **options):
    found, expected = pmstack.loo(data, **options), pmstack.loo(FIT)
    np.testing.assert_allclose(found.elpd_i.values.ravel(), expected.elpd_i, atol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"saved": "true"}, {"saved": "1", "thin": 2}, {"suffix": ".csv.gz"}], ids=str
)
def test_cmdstan_files_as_a_list_or_a_glob(tmp_path, options):
    assert_is_the_fit(write_chains(tmp_path, **options))
    assert_is_the_fit(str(tmp_path / "out-*"))


def test_a_cmdstanpy_fit_and_its_own_reading_of_the_files(tmp_path):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    paths = write_chains(tmp_path, saved="true")
    sampling = {"num_samples": 500, "num_warmup": 25, "save_warmup": True, "max_depth": 10}
    method = {"value": "sample", "sample": sampling | {"algorithm": {"value": "hmc"}}}
    for chain, path in enumerate(paths, start=1):  # CmdStanPy 2 reads the settings from these
        version = {f"stan_{part}_version": "2" for part in ("major", "minor", "patch")}
        config = {"model_name": "line_model", "id": chain, "method": method} | version
        config["output"] = {"file": str(path)}
        path.with_name(f"{path.stem}_config.json").write_text(json.dumps(config))
    fit = cmdstanpy.from_csv([str(path) for path in paths])
    assert_is_the_fit(fit)
    ours = readers.open_data(paths, None)[0]["log_likelihood"]["log_lik"].values.reshape(1000, 4, 3)
    np.testing.assert_allclose(ours, fit.stan_variable("log_lik"))


def test_a_stan_fit_is_stacked_and_mixed_with_others(tmp_path):
    result = pmstack.stack({"stan": write_chains(tmp_path), "pymc": FIT})
    np.testing.assert_allclose(result.weights, 0.5)
    mixed = result.posterior_predictive().posterior_predictive["y"]
    np.testing.assert_allclose(
        mixed.mean(("chain", "draw")), Y_REP.mean(axis=(0, 1)).ravel(), atol=0.15
    )


def test_stan_files_that_cannot_be_used(tmp_path):
    first, second = write_chains(tmp_path, name="ll")
    assert_is_the_fit([first, second], var_name="ll")
    with pytest.raises(InputError, match="generated quantities"):
        pmstack.loo([first, second])
    with pytest.raises(InputError, match="listed twice"):
        pmstack.loo([first, first], var_name="ll")
    second.write_bytes(second.read_bytes()[:50_000])
    with pytest.raises(InputError, match=r"Model 'm': .*out-2.csv.* cut off"):
        pmstack.stack({"m": [first, second]}, var_name="ll")


def test_zarr_and_npy(tmp_path):
    xr.DataTree.from_dict(groups(FIT)).to_zarr(tmp_path / "fit.zarr", consolidated=False)
    assert_is_the_fit(tmp_path / "fit.zarr")
    np.save(tmp_path / "fit.npy", LOG_LIK)
    xr.testing.assert_equal(pmstack.loo(tmp_path / "fit.npy").elpd_i, pmstack.loo(LOG_LIK).elpd_i)
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    with pytest.raises(InputError, match="cannot be read"):
        pmstack.loo(tmp_path / "objects.npy")


EXPECTED = pd.DataFrame({"a": [-1.5, -0.25, 0.5, -1234.5], "b é": [-2.0, -1e-3, -3.0, -np.inf]})
CLEAN = "a,b é\n-1.5,-2\n-0.25,-0.001\n0.5,-3\n-1234.5,-inf\n"
R_TABLE = '"","a","b é"\n"1",-1.5,-2\n"2",-0.25,-1e-03\n"3",0.5,-3\n"4",-1234.5,-Inf\n'
TABLES = {
    "plain": CLEAN.encode(),
    "pandas": EXPECTED.to_csv().encode(),
    "pandas twice": EXPECTED.reset_index(names="Unnamed: 0").to_csv().encode(),
    "write.csv": R_TABLE.encode(),
    "write.csv2": R_TABLE.replace(",", ";").replace(".", ",").encode(),
    "write.table": R_TABLE.removeprefix('"",').replace(",", " ").encode(),
    "Excel": CLEAN.replace("\n", ",,\r\n").encode("utf-8-sig"),
    "Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "title and gaps": ("Held-out densities,\n\n" + CLEAN.replace("0.5,", "\n0.5,")).encode(),
    "typeset": CLEAN.replace("-1234.5", '"-1,234.5"')
    .replace("-", "−")
    .replace(",−", ", −")
    .encode(),
    "ids": EXPECTED.assign(household=[17, 4, 99, 5])
    .set_axis(list("wxyz"))
    .to_csv(index_label="site")
    .encode(),
    "remarks": EXPECTED.assign(remarks=["checked", "", "odd", ""]).to_csv(index=False).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_of_held_out_densities(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(TABLES[form])
    with pytest.warns(pmstack.ReliabilityWarning, match="density 0"):
        result = pmstack.stack(tmp_path / "t.csv")
    assert list(result.elpd) == ["a", "b é"]
    for name, elpd in result.elpd.items():
        np.testing.assert_array_equal(elpd.elpd_i, EXPECTED[name])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04", "not text but an Excel workbook"),
        (b"a,b\n-1.5,-2\n-0.5,NA\n", "line 3 has no value in the column 'b'"),
        (b"a,b\n-1.5,-2\n-0.5,oops\n", "line 3 has 'oops'"),
        (b"a,b\n-1.5,-2\n-0.5\n-1,-1\n", "line 3 has 1 cells"),
        (b"a,a\n-1.5,-2\n", "two columns are named 'a'"),
        (b"-1.5,-2\n-0.5,-1\n", "names in the first row"),
        (b"a,y\n-1.5,1\n-0.5,0\n-0.7,1\n", "'y' looks like a count"),
        (b"a,b\n-1.5,-2\n-0.5,-1\n-1,-1\n-3,-4\n", "line 5 is a total"),
        (b"a;b\n-1.5;-2,5\n-0.5;-1\n", "not a number"),
        (b"a,b\nnats,bits\n-1.5,-2\n", "lines 1 and 2 both look like headings"),
        (b"", "no rows of numbers"),
    ],
)
def test_a_table_that_is_in_doubt(tmp_path, data, message):
    (tmp_path / "t.csv").write_bytes(data)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        pmstack.stack(tmp_path / "t.csv")


def test_a_frames_row_numbers_are_not_a_model():
    frame = pd.DataFrame({name: pmstack.loo(fit).elpd_i for name, fit in rivals().items()})
    with pytest.raises(InputError, match="'index' holds row numbers"):
        pmstack.stack(frame.reset_index())
