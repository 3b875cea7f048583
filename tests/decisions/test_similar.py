import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions.similar import similar_items
from tests.helpers import ROOT, UNTRACKED, day

STORED = ROOT / "tests/formats/v1"


@pytest.mark.parametrize("name", ["model", "hpf"])
def test_neighbours_have_the_most_correlated_log_probabilities(name, tables):
    model = nf.load_model(STORED / name)
    shoppers = tables["trips"].query("split == 'train' or @name == 'hpf'").household_id.unique()
    trips = pd.DataFrame({"household_id": shoppers, "date": day(37)})
    found = model.predict(trips, model.items[["item_id"]].assign(price=model.design.reference.price))
    logs = np.log(found.pivot(index="household_id", columns="item_id", values="probability"))
    correlation = logs.sub(logs.mean(axis=1), axis=0).corr()
    neighbours = similar_items(model, ["012", "003"], top=3)
    assert neighbours.similar_to.tolist() == ["012"] * 3 + ["003"] * 3
    for item, rows in neighbours.groupby("similar_to"):
        wanted = correlation[item].drop(item).nlargest(3)
        assert rows[["rank", "item_id"]].values.tolist() == [[n + 1, one] for n, one in enumerate(wanted.index)]
        assert rows.similarity.tolist() == pytest.approx(wanted.tolist(), abs=1e-4)


def test_same_category_may_leave_few_neighbours_or_none():
    found = similar_items(STORED / "model", ["012", "014"], same_category=True)
    assert found[["similar_to", "item_id", "category"]].values.tolist() == [["012", "013", "tea"]]


def test_an_unknown_item_is_refused():
    with pytest.raises(nf.NFSparkError, match=r"does not know the item '12'\. Did you mean '012'"):
        similar_items(STORED / "model", 12)


def test_items_that_a_logit_pools_are_refused_and_never_offered():
    model = nf.load_model(STORED / "nested-hpf")
    pooled, apart = (model.items.item_id[flags] for flags in (model.pooled, ~model.pooled))
    assert set(similar_items(model, apart, top=99).item_id) == set(apart)
    with pytest.raises(nf.NFSparkError, match="cannot tell them apart"):
        similar_items(model, pooled.iloc[0])


def test_a_model_whose_households_are_alike_is_refused(tmp_path):
    settings = {**UNTRACKED, "model": {"preset": "mnl", "logit": {"household_features": []}}}
    with pytest.raises(nf.NFSparkError, match="all households like the item '003' alike"):
        similar_items(nf.train(STORED / "panel", tmp_path / "model", settings), "003")
