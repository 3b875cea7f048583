import numpy as np
import pandas as pd
import pytest

from tests.helpers import TRIP, day, shelves
from tests.panels import plain_panel

# On both sides of the kernels' vectors of 16, in items and in categories.
WIDTHS = [37, 17, 16, 1, *[3] * 14]


@pytest.fixture(scope="session")
def wide_panel(tables, tmp_path_factory):
    """The small tables' trips, with many more items. Some launch late, some run out, and popularity has a tail."""
    random, count = np.random.default_rng(1), sum(WIDTHS)
    items = pd.DataFrame({"item_id": np.char.mod("%03d", range(count)), "grams": random.uniform(100, 900, count)})
    items["category"] = np.char.mod("c%02d", np.repeat(range(len(WIDTHS)), WIDTHS))
    grid = items[["item_id"]].merge(pd.DataFrame({"zone": ["north", "south"]}), how="cross")
    grid = grid.merge(pd.DataFrame({"date": [day(n) for n in (1, *range(3, 43, 7))]}), how="cross")
    wide = {
        "trips": tables["trips"],
        "households": tables["households"],
        "items": items,
        "categories": pd.DataFrame({"category": items.category.unique(), "shelf_days": range(len(WIDTHS))}),
        "prices": grid.assign(price=random.uniform(1, 3, len(grid)).round(2)).sample(frac=0.8, random_state=0),
        "availability": grid.assign(available=random.random(len(grid)) < 0.7).sample(frac=0.3, random_state=1),
    }
    offered = shelves(wide).query("available")
    luck = random.gumbel(size=len(offered)) + random.normal(size=count)[offered.item_id.astype(int)]
    chosen = offered.iloc[np.argsort(-luck)].drop_duplicates([*TRIP, "category"])
    wide["choices"] = chosen.sample(frac=0.12, random_state=0)[[*TRIP, "item_id"]]
    return plain_panel(wide, tmp_path_factory.mktemp("wide") / "panel")


@pytest.fixture(scope="session")
def everyone(wide_panel):
    return wide_panel.read_shards(list(wide_panel.shards))


@pytest.fixture(params=["fast", "reference"], ids=["CPU engine", "PyTorch engine"])
def kernels(request):
    return request.param
