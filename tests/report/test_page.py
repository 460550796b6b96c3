from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from tests.runs.handmade import HOSTILE, handmade


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts, self.headings = [], set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attrs}

    def handle_data(self, data):
        self.texts.append(data)
        if self.tags[-1:] == ["h2"] and data.strip():
            self.headings.append(data)


@pytest.mark.parametrize("beta", ["learned", "per_state", "inf"])
def test_the_page_starts_with_the_verdict_and_keeps_names_as_text(tmp_path, beta):
    result = handmade(HOSTILE[:3] + HOSTILE[-1:], column='"><img src=x onerror=alert(1)>', beta=beta)
    result.posterior = replace(result.posterior, warnings=("Too few <b>draws</b>.",))
    result.save(tmp_path)
    page = Page(tmp_path / "report.html")
    assert page.headings[0].startswith("Verdict: doubtful")
    assert page.headings[1:] == [
        "Model",
        "Estimates",
        "Fit",
        "Residuals",
        "Pairs",
        "Model error",
        "Diagnostics",
    ]
    assert not {"script", "img", "link", "b"} & set(page.tags)
    assert not {"src", "href", "onerror"} & page.attributes
    assert {"Too few <b>draws</b>.", f"draw[{HOSTILE[0]}]", f"x (m) [{HOSTILE[2]}]"} <= set(page.texts)
    assert page.tags.count("svg") == (4 if beta == "inf" else 5)
    assert (tmp_path / "model_error.png").exists() == (beta != "inf")
    assert "\x1b" not in str(result) and "Warning: Too few" in str(result)


def test_a_long_record_makes_a_small_page(tmp_path):
    handmade(states=("x",), times=np.arange(30_000.0), draws=6).save(tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 1e6


def test_draws_that_never_moved_can_be_shown(tmp_path):
    result = handmade(beta="solved")
    result.posterior.values[:] = [0.0, 1e-200, 1e200]
    result.save(tmp_path)
    with Image.open(tmp_path / "parameters.png") as image:
        assert len(image.getcolors(2**24)) > 10
