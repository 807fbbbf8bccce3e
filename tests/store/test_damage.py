"""Saving never harms what is there, and what is damaged or impossible does not load."""

import datetime as dt
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pmstack
from pmstack import InputError
from tests.store.test_store import assert_same, reloaded
from tests.truth import rivals

ON_A_FULL_DISK = """
import resource, sys
import numpy as np, pmstack
result = pmstack.stack(dict(zip("ab", np.random.default_rng(0).normal(size=(2, 5000)))))
soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
for limit in (0, 100, 5000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
    try:
        result.save(sys.argv[1])
    except pmstack.InputError as error:
        print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
result.save(sys.argv[2])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_full_disk_raises_and_leaves_the_old_file_and_the_process_goes_on(tmp_path):
    old, later = tmp_path / "old.nc", tmp_path / "later.nc"
    old.write_text("old")
    printed = subprocess.check_output([sys.executable, "-c", ON_A_FULL_DISK, old, later], text=True)
    assert printed.count("Nothing was changed") == 4
    assert old.read_text() == "old"
    assert set(tmp_path.iterdir()) == {old, later}
    assert pmstack.load(later).weights.size == 2


def test_a_file_that_is_replaced_keeps_its_mode(tmp_path):
    (path := tmp_path / "stack.nc").touch()
    path.chmod(0o640)
    pmstack.stack(rivals()).save(path)
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    pmstack.stack(rivals()).save(path := tmp_path_factory.mktemp("saved") / "stack.nc")
    return path


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 7))
def test_any_flipped_bit_is_found(saved, place, bit):
    content = bytearray(saved.read_bytes())
    content[int(place * len(content))] ^= 1 << bit
    (damaged := saved.with_name("damaged.nc")).write_bytes(content)
    with pytest.raises(InputError, match=r"damaged|Upgrade"):
        pmstack.load(damaged)


def test_a_file_that_has_lost_its_checksum_is_refused(saved):
    content = saved.read_bytes().replace(b"pmstack-sha256", b"pmstack-sha257")
    (damaged := saved.with_name("damaged.nc")).write_bytes(content)
    with pytest.raises(InputError, match="lost its checksum"):
        pmstack.load(damaged)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "value"),
    [("weight", 0.9), ("weight", np.nan), ("position", 0), ("elpd_i", np.nan), ("mcse_i", -1)],
)
def test_values_that_no_stack_could_hold_are_refused(tmp_path, version, name, value):
    path = shutil.copy(Path(__file__).with_name(f"format_{version}.nc"), tmp_path)
    assert pmstack.load(path).weights.sum() == pytest.approx(1)
    with h5py.File(path, "r+") as file:
        file[name][...] = value
    with pytest.raises(InputError, match="damaged"):
        pmstack.load(path)


def test_a_file_of_format_3_opens_whole():
    loaded = pmstack.load(Path(__file__).with_name("format_3.nc"))
    assert_same(loaded, with_labels([Decimal(n) / 10 for n in range(3)]))


def with_labels(labels):
    index = pd.Index(labels, name="when")
    values = {"a": [-1.0, -3, -2], "b": [-2.0, -1, -2]}
    return pmstack.stack({name: xr.DataArray(v, [index]) for name, v in values.items()})


def around_a_change_of_clocks(zone):
    return pd.date_range("2024-10-27", periods=3, freq="h", tz="UTC").tz_convert(zone)


LABELS = {
    **{
        str(zone): around_a_change_of_clocks(zone)
        for zone in ("UTC", "CET", "Europe/Berlin", "dateutil/Europe/London", "+05:30")
    },
    "nanoseconds": around_a_change_of_clocks("Asia/Tokyo").as_unit("ns") + pd.Timedelta(1),
    "seconds": around_a_change_of_clocks("Asia/Tokyo").as_unit("s"),
    "times": [dt.time(1), dt.time(2, 30, 1, 5), dt.time(23)],
    "times in zones": [
        dt.time(n, tzinfo=z) for n, z in enumerate([dt.UTC] * 2 + [ZoneInfo("CET")])
    ],
    "decimals": [Decimal("1.10"), Decimal("2"), Decimal("1e-30")],
    "spans and words": [dt.timedelta(1), dt.timedelta(0, 1.5), "never"],
    "cftime": "noleap",
    "cftime of 360 days": "360_day",
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_as_they_went_in(tmp_path, kind):
    if isinstance(labels := LABELS[kind], str):
        pytest.importorskip("cftime")
        labels = xr.date_range("2001-02-28", periods=3, calendar=labels, use_cftime=True)
    result = with_labels(labels)
    before, after = (
        r.elpd["a"].elpd_i.indexes["when"] for r in (result, reloaded(result, tmp_path))
    )
    assert after.tolist() == before.tolist()
    assert type(after) is type(before)
    # A zone of dateutil's comes back as the standard library's zone of that name.
    assert str(after.dtype) == str(before.dtype) or "Europe/London]" in str(after.dtype)
    assert list(map(str, after)) == list(map(str, before))
