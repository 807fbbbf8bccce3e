from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import pmstack
from tests.truth import Regression

HOSTILE = '<script>alert("$x$")</script><img src=x onerror=alert(1)>'


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data + " "


@pytest.mark.filterwarnings("ignore::pmstack.ReliabilityWarning")
def test_names_and_labels_stay_text():
    fit = Regression.simulated(outliers=[(40, 6)]).fit(labels=[f"{HOSTILE}{i}" for i in range(30)])
    result = pmstack.stack({HOSTILE: fit, "other": fit})
    for shown in (result, result.elpd[HOSTILE]):
        page = Parsed(shown._repr_html_())
        assert not {"script", "img", "link", "style"} & set(page.tags)
        assert HOSTILE in page.text
        assert "1 unreliable" in page.text
    assert "interchangeable" in result._repr_html_()


def test_with_200_models_those_with_weight_stay_in_view():
    y = np.random.default_rng(0).standard_t(3, size=(500, 1))
    result = pmstack.stack(pd.DataFrame(-0.5 * (y - np.linspace(-8, 8, 200)) ** 2).add_prefix("m"))
    in_view, folded = (Parsed(part) for part in result._repr_html_().split("<details>")[:2])
    assert in_view.tags.count("tr") in (13, 14)
    assert "more models, with weight 0.00" in folded.text
    assert f"{result.table().index[0]} " in in_view.text
    for name in result.weights.to_series().loc[lambda w: w > 0.01].index:
        assert f"{name} " in in_view.text
