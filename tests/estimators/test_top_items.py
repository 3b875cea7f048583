"""The search that skips categories, on models whose catalogues are made to count as large."""

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators import top_items
from tests.helpers import ROOT

STORED = {"plain": ROOT / "tests/formats/v1", "with history": ROOT / "tests/formats/v2/store"}


@pytest.fixture(params=list(STORED))
def stored(request, monkeypatch, in_process):
    monkeypatch.setattr(top_items, "SCREENED_FROM", 0)
    return nf.load_model(STORED[request.param] / "model"), nf.Panel(STORED[request.param] / "panel")


@pytest.mark.parametrize("options", [{"top": 3}, {"top": 1000}, {"top": 2, "never_bought": True}])
def test_with_a_wide_margin_the_lists_are_the_exact_ones(stored, monkeypatch, options):
    monkeypatch.setattr(top_items, "_MARGIN", 1000)
    for panel, households in ((stored[1], None), (None, [stored[0].households.ids[0], "stranger"])):
        found, exact = (nf.recommend(stored[0], panel, households, exact=one, **options) for one in (False, True))
        pd.testing.assert_frame_equal(found, exact)


def test_predictions_are_searched_likewise_among_the_listed_items(stored, monkeypatch, tmp_path):
    monkeypatch.setattr(top_items, "_MARGIN", 1000)
    monkeypatch.setattr(top_items, "_SCREENED_CELLS", 200)
    options = {"top_k": 4, "items": stored[0].items.item_id[1::2]}
    found, exact = (nf.predict(*stored, tmp_path / str(one), exact=one, **options) for one in (False, True))
    pd.testing.assert_frame_equal(pd.read_parquet(found), pd.read_parquet(exact))


def test_with_the_usual_margin_categories_are_skipped_and_few_items_missed(stored, monkeypatch):
    visit, visits = top_items.Search._visit, []

    def counting(self, part, items, trips, found):
        visits.append(len(trips))
        visit(self, part, items, trips, found)

    monkeypatch.setattr(top_items.Search, "_visit", counting)
    found, exact = (nf.recommend(*stored, top=1, exact=one) for one in (False, True))
    assert sum(visits) < len(exact) * len(stored[0].catalogue.categories)
    assert (found.item_id == exact.item_id).mean() >= 0.95
