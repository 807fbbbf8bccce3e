"""Stan's files from each interface and method: only draws are scored, or it is said why not."""

import numpy as np
import pytest
from scipy import stats

import pmstack
from pmstack import InputError, ReliabilityWarning

RNG = np.random.default_rng(0)
Y = RNG.normal(size=20)
POSTERIOR = stats.norm(Y.mean(), 20**-0.5)
KEPT = stats.norm.logpdf(Y, POSTERIOR.rvs((400, 1), random_state=RNG))
WARM_UP = stats.norm.logpdf(Y, RNG.normal(0, 2, (300, 1)))
EXACT = stats.norm.logpdf(Y, (Y.sum() - Y) / 19, np.sqrt(20 / 19)).sum()
END = "# Adaptation terminated"
CMDSTAN = "method = sample (Default); num_samples = 400; num_warmup = 300; save_warmup = true"


def written(path, settings, *parts, own=("lp__",), scored=True, separator=","):
    """Each part is a line of text, or rows; zeros fill the columns that those leave at the left."""
    names = [*own, *(f"log_lik.{i}" for i in range(1, 21) if scored)]
    lines = [f"# {line}" for line in ["stan_version_major = 2", *settings.split("; ")]]
    lines.append(",".join(names))
    for part in parts:
        if not isinstance(part, str):
            rows = np.c_[np.zeros((len(part), len(names) - part.shape[1])), part]
            part = "\n".join(separator.join(f"{value:.6g}" for value in row) for row in rows)
        lines.append(part)
    path.write_text("\n".join([*lines, ""]))
    return path


def assert_only_the_draws(data):
    np.testing.assert_allclose(pmstack.loo(data).elpd_i, pmstack.loo(KEPT).elpd_i, atol=1e-4)


HEADERS = {
    "RStan": ("iter=700; warmup=300; save_warmup=1; thin=1", WARM_UP, END, KEPT),
    "RStan without its comment": ("iter=700; warmup=300; save_warmup=1", WARM_UP, KEPT),
    "RStan thinned": ("iter=2096; warmup=898; save_warmup=1; thin=3", WARM_UP, END, KEPT),
    "RStan without warm-up": ("iter=700; warmup=300; save_warmup=0", END, KEPT),
    "CmdStan": (CMDSTAN, WARM_UP, END, KEPT),
    "fixed parameters": (CMDSTAN + "; algorithm = fixed_param", KEPT),
    "only the comment": ("model = m", WARM_UP, END, KEPT),
}


@pytest.mark.parametrize("header", HEADERS)
def test_warm_up_is_left_out(tmp_path, header):
    assert_only_the_draws(written(tmp_path / "fit.csv", *HEADERS[header]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("end", ["\r", "\r\n"])
def test_any_encoding_and_line_end(tmp_path, encoding, end):
    path = written(tmp_path / "fit.csv", *HEADERS["CmdStan"])
    path.write_bytes(path.read_text().replace("\n", end).encode(encoding))
    assert_only_the_draws(path)
    assert pmstack.compare(path).index.tolist() == ["fit"]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ((CMDSTAN, WARM_UP, END, KEPT[:100]), "cut off"),
        ((CMDSTAN, WARM_UP[:50], END, KEPT, KEPT), "Rows were added or removed"),
        ((CMDSTAN, WARM_UP, END, KEPT, END, KEPT), "several runs were joined"),
        (("save_warmup = 1", WARM_UP, KEPT), "do not say how much"),
        (("method = optimize", KEPT), "from an optimiser"),
    ],
)
def test_rows_that_cannot_be_told_apart(tmp_path, parts, message):
    with pytest.raises(InputError, match=f"fit.csv.*{message}"):
        pmstack.loo(written(tmp_path / "fit.csv", *parts))


def test_generated_quantities_follow_the_rows_of_their_fit(tmp_path):
    settings = "method = generate_quantities; fitted_params = C:\\runs\\fit.csv"
    path = written(tmp_path / "gq.csv", settings, WARM_UP, KEPT, own=())
    with pytest.warns(ReliabilityWarning, match="warm-up"):
        pmstack.loo(path)
    written(tmp_path / "fit.csv", CMDSTAN, WARM_UP[:, :1], END, KEPT[:, :1], scored=False)
    assert_only_the_draws(path)


def too_wide(count=4000):
    """The log posterior, the approximation's log density, and the log likelihood."""
    approximation = stats.norm(Y.mean() + 0.1, 0.4)
    mean = approximation.rvs((count, 1), random_state=1)
    return np.c_[POSTERIOR.logpdf(mean), approximation.logpdf(mean), stats.norm.logpdf(Y, mean)]


def assert_corrected(path):
    found = pmstack.loo(path)
    assert set(found.source.values) == {"psis-corrected"}
    assert found.elpd == pytest.approx(EXACT, abs=0.15)
    assert abs(pmstack.loo(too_wide()[:, 2:]).elpd - EXACT) > 1


def test_advi_is_corrected_though_rounding_makes_ties(tmp_path):
    rows, own = too_wide(), ("lp__", "log_p__", "log_g__")
    rows[:, :2] -= 1000
    assert_corrected(
        written(tmp_path / "a.csv", "method = variational", 0 * rows[:1], rows, own=own)
    )


@pytest.mark.parametrize("failed", ["nan", "-inf", "-nan(ind)"])
def test_pathfinder_with_a_failed_draw(tmp_path, failed):
    rows, own = too_wide()[:, [1, 0, *range(2, 22)]], ("lp_approx__", "lp__")
    parts = ", ".join(["-1", *[failed] * 21]), rows
    settings = "method = pathfinder; num_paths = 1"
    assert_corrected(written(tmp_path / "p.csv", settings, *parts, own=own, separator=", "))


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_laplace_is_corrected_only_with_its_jacobian(tmp_path):
    path, own = tmp_path / "l.csv", ("log_p__", "log_q__")
    assert_corrected(written(path, "method = laplace; jacobian = true", too_wide(), own=own))
    with pytest.warns(ReliabilityWarning, match="approximation"):
        found = pmstack.loo(written(path, "method = laplace; jacobian = 0", too_wide(), own=own))
    assert set(found.source.values) == {"psis"}


def test_two_programs_are_not_two_chains(tmp_path):
    with pytest.raises(InputError, match="another program"):
        pmstack.loo([written(tmp_path / f"{m}.csv", f"model = {m}", KEPT) for m in "ab"])


def test_pathfinder_without_densities_keeps_all_its_draws(tmp_path):
    rows, own = too_wide()[:, [1, 0, *range(2, 22)]], ("lp_approx__", "lp__")
    rows[100:, 1] = np.nan
    path = written(tmp_path / "p.csv", "method = pathfinder; calculate_lp = 0", rows, own=own)
    with pytest.warns(ReliabilityWarning, match="density is not known"):
        found = pmstack.loo(path)
    assert f"from {len(rows)} draws" in repr(found)
