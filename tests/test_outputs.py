"""The check of the manual's outputs lets other draws pass, and nothing else."""

import pytest

from tests.outputs import differences

SHOWN = """\
2 models weighted by stacking (leave-one-out, 3000 points)

        weight     elpd    se  max k̂  repaired
skewed   0.710  -1491.4  57.6   0.13         0
heavy    0.290  -1496.3  60.8   0.16         0

- The mixture's elpd is 49.6 higher (se 16.0) than that of the best single
  model. That is a clear gain.
       mean  outcome 95%
year
1973   89.0        145.0
[-0.12 -0.07]
"""
FIRST, SECOND = SHOWN.splitlines(keepends=True)[3:5]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.710  -1491.4", "0.650  -1493.0"),
        ("0.13         0", "0.93        12"),
        (FIRST + SECOND, SECOND + FIRST),
        ("single\n  model", "\n  single model"),
        ("- The mix", "- Repaired: 1 point where PSIS was in doubt.\n- The mix"),
        ("-0.07", "-0.06"),
    ],
)
def test_what_other_draws_would_change_passes(old, new):
    assert old in SHOWN
    assert differences(SHOWN, SHOWN.replace(old, new)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.710", "0.510"),
        ("-1491.4", "-1451.4"),
        ("49.6", "39.6"),
        ("3000", "2000"),
        ("89.0", "69.0"),
        ("1973", "1974"),
        ("-0.07", " 0.07"),
        ("a clear gain", "within the noise"),
        ("higher", "lower"),
        (SECOND, ""),
        ("[-0.12", "More.\n[-0.12"),
    ],
)
def test_anything_else_fails(old, new):
    assert differences(SHOWN, SHOWN.replace(old, new))
