import re
import shutil
import warnings
from itertools import combinations

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import nf_spark as nf
from nf_spark.reporting.page import write_report
from tests.helpers import QUICK, UNTRACKED
from tests.reporting import made_up

FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
]
pytestmark = pytest.mark.slow

NAMES = ["<script>alert(1)</script>", '$a$ & "b"', "=1+1", "緑茶ティーバッグ", r"$\frac{$", "{{ 7 * 7 }}"]
BOXES = "all => all.map(one => one.getBoundingClientRect().toJSON())"


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "These tests need chromium on the PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens a page, which must ask for nothing else and complain of nothing."""
    page, requests, complaints, opened = browser.new_page(), [], [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(what))

    def open_page(path, width):
        opened.append(path.as_uri())
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        page.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_page
    page.close()
    assert (requests, complaints) == (opened, [])


@pytest.fixture(scope="module")
def full_page(prepared_panel, tmp_path_factory):
    run = tmp_path_factory.mktemp("run")
    shutil.copytree(prepared_panel.path, run / "panel")
    nf.train(prepared_panel, run / "model", QUICK)
    for name in ("counting", "nested"):
        nf.train(prepared_panel, run / "baselines" / name, {**UNTRACKED, "model": {"preset": name}})
    model, counting, nested = run / "model", run / "baselines" / "counting", run / "baselines" / "nested"
    nf.evaluate([model, counting, nested], prepared_panel, run / "comparison", UNTRACKED)
    nf.placebo(prepared_panel, run / "placebo", UNTRACKED)
    nf.elasticities(model, prepared_panel, run / "elasticities", UNTRACKED)
    nf.target([model, nested], prepared_panel, run / "target", UNTRACKED)
    return write_report(run, "A small shop")


@pytest.fixture(scope="module")
def odd_page(tmp_path_factory):
    run, random = tmp_path_factory.mktemp("odd"), np.random.default_rng(0)
    names = [*NAMES, "bell\a", "W" * 300, *(f"Ordinary product {n}" for n in range(60))]
    items = {"item_id": [f"<{n}>" for n in range(len(names))], "category": names}
    made_up.model(run / "model", items=items | {"name": names})
    # The odd names stand apart, so that each is labelled, and the others crowd together.
    elasticity = np.r_[np.arange(-10, -2), random.normal(-1, 0.4, 60)]
    rates = np.r_[[0.01] * 8, random.lognormal(-4.6, 1, 60)]
    made_up.elasticities(run / "elasticities", items | {"elasticity": elasticity, "purchase_rate": rates})
    made_up.placebo(run / "placebo", dict.fromkeys(names[:8], 0.001))
    made_up.evaluation(run / "comparison", [("model", name, 1.0, 0.1) for name in names[:8]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return write_report(run, NAMES[0])


@pytest.mark.parametrize("width", [1280, 400])
def test_every_figure_of_a_full_run_is_drawn_within_the_page(visit, full_page, width):
    page = visit(full_page, width)
    assert page.locator("figure h4").all_inner_texts() == [
        "Week by week",
        "How households shop",
        "Real prices against placebo prices",
        "Nested Factorization against each baseline",
        "Fit by item popularity",
        "Fit by household frequency",
        "The lead when something changes",
        "Finding first-time buyers",
        "Items: elasticity and popularity",
        "Categories: elasticity and popularity",
        "Do the households predicted to be elastic respond more?",
        "Predicted gain from choosing who gets the coupon",
        "Held-out gain from the assigned price",
        "Distribution of held-out gains",
        "Learning curves of Nested Factorization",
    ]
    for figure in page.locator("figure").all():
        charts = figure.get_by_role("img", name=re.compile(r"\w+ \w+")).evaluate_all(BOXES)
        assert len(charts) == figure.locator(".chart:visible").count() > 0
        assert all(box["width"] > 300 and box["height"] > 60 for box in charts)
        texts = figure.locator(".chart:visible text").evaluate_all(BOXES)
        assert all(box["left"] >= 0 and box["right"] <= width and box["height"] >= 8 for box in charts + texts)
    assert not page.locator(".warning").count()
    # A study does not look ahead.
    assert [text.split()[1] for text in page.locator(".how code").all_inner_texts()] == ["optimise", "forecast"]
    assert not re.search(r"\b(nan|inf|None)\b", made_up.words(full_page))
    ids = page.locator("[id]").evaluate_all("all => all.map(one => one.id)")
    assert len(ids) == len(set(ids))


@pytest.mark.parametrize("width", [1280, 400])
def test_odd_names_stay_text_and_labels_do_not_overlap(visit, odd_page, width):
    page = visit(odd_page, width)
    assert page.locator("h1").inner_text() == NAMES[0]
    assert not page.locator("script").count()
    assert set(NAMES) <= set(page.locator("#elasticities td bdi").all_inner_texts())
    assert set(NAMES) <= set(page.locator("#fit .chart:visible text").all_text_contents())
    for chart in page.locator("#elasticities .chart:visible").all():
        labels = chart.locator("text").all_text_contents()
        assert set(NAMES[1:]) <= set(labels)
        assert sum(label.startswith("Ordinary") for label in labels) > 3
        for one, other in combinations(chart.locator("text").evaluate_all(BOXES), 2):
            sides = (("left", "right"), ("top", "bottom"))
            assert any(max(one[low], other[low]) >= min(one[high], other[high]) for low, high in sides)
