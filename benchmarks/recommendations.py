"""`recommend` against popularity on validation trips, and how often `similar_items` stays within a class."""

import argparse

import numpy as np
import pandas as pd

import nf_spark
from nf_spark.decisions.recommend import recommend
from nf_spark.decisions.similar import similar_items
from nf_spark.estimators.estimator import Estimator
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.read import Panel

_TOP = 10
_PAIR = ["household_id", "item_id"]


def purchases(panel: Panel, split: int) -> pd.DataFrame:
    shard = panel.read_shards(list(panel.shards))
    trips = shard.trips.in_split(split)
    ids = shard.ids_of(trips)[trips.buyer], panel.items.item_id.to_numpy()[trips.item]
    return pd.DataFrame(dict(zip(_PAIR, ids, strict=True)))


def among(pairs: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    return pd.MultiIndex.from_frame(pairs[_PAIR]).isin(pd.MultiIndex.from_frame(others[_PAIR]))


def hit_rates(model: Estimator, panel: Panel) -> dict[str, float]:
    """The share of validation purchases that the household's list holds.

    The lists are made without the panel, so that `never_bought` sees training purchases alone.
    """
    train, held = purchases(panel, TRAIN), purchases(panel, VALIDATION)
    ids, ranked = held.household_id.unique(), train.item_id.value_counts().index[: 50 * _TOP]
    popular, rates = pd.MultiIndex.from_product([ids, ranked], names=_PAIR).to_frame(index=False), {}
    for label, first_time in (("all purchases", False), ("first purchases", True)):
        bought, offered = (table[~(among(table, train) & first_time)] for table in (held, popular))
        rates[f"{label}, recommend"] = among(bought, recommend(model, None, ids, never_bought=first_time)).mean()
        rates[f"{label}, popularity"] = among(bought, offered.groupby("household_id").head(_TOP)).mean()
    return rates


def class_rates(model: Estimator) -> dict[str, float]:
    """The share of items whose nearest neighbour has their class, of those that share theirs with another item."""
    items = model.items.set_index("item_id")
    kind = items.groupby(["category", "class"]).ngroup()
    peers, rates = kind.map(kind.value_counts()) - 1, {}
    others = {"any category": len(items) - 1, "same category": items.category.map(items.category.value_counts()) - 1}
    for label, choices in others.items():
        found = similar_items(model, items.index[peers > 0], top=1, same_category=label == "same category")
        rates[f"{label}, neighbour"] = (kind[found.similar_to].to_numpy() == kind[found.item_id].to_numpy()).mean()
        rates[f"{label}, chance"] = (peers / choices)[peers > 0].mean()
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", required=True)
    parser.add_argument("models", nargs="+", help="of Nested Factorization or counting")
    arguments = parser.parse_args()
    panel, models = Panel(arguments.panel), map(nf_spark.load_model, arguments.models)
    table = pd.DataFrame({model.path.name: hit_rates(model, panel) | class_rates(model) for model in models})
    print(table.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
