"""`prepare` from end to end, on a log that has nothing but receipts, so that everything must be inferred."""

import numpy as np
import pandas as pd
import pytest
import yaml

import nf_spark as nf
from nf_spark.distributed.sessions import session_conf
from tests.helpers import QUICK, ROOT, TRIP, files_in

COLUMNS = {name: name for name in ("household_id", "time", "item_id", "category", "zone", "quantity", "amount")}
SETTINGS = {"transactions": {"columns": COLUMNS}, "panel": {"shards": 2, "category_rules": {"exclude": ["bag"]}}}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    folder = nf.simulate(
        tmp_path_factory.mktemp("receipts") / "logs", households=150, items=12, categories=3, lines=18_000
    ).parent
    lines, products = (pd.read_csv(folder / f"{name}.csv", dtype=str) for name in ("lines", "products"))
    lines = lines.merge(products[["item_id", "category"]])
    lines["date"] = pd.to_datetime(lines.time).dt.date
    # One item is discontinued, and another is sometimes filed under the wrong category.
    lines = lines[(lines.item_id != "00000001") | (lines.time < "2024-05")]
    lines.loc[lines.index[lines.item_id == "00000000"][:20], "category"] = "misc"
    return lines


@pytest.fixture(scope="module")
def panel(spark, lines, tmp_path_factory):
    return nf.prepare(SETTINGS, tmp_path_factory.mktemp("receipts") / "panel", frames={"transactions": lines})


@pytest.fixture(scope="module")
def splits(panel, lines):
    trips = panel.trip_table(list(panel.shards)).to_pandas()
    return lines.merge(trips, on=TRIP, how="left").split.to_numpy()


def test_the_calendar_range_and_categories_are_inferred(panel, lines, splits):
    assert panel.manifest["price_change_day"] == "wednesday"
    assert set(panel.items.category) == {"C0000", "C0001", "C0002"}
    assert panel.funnel.note.str.endswith("given their commonest: 1").any()
    retired = panel.table("availability").to_pandas().query("item_id == '00000001'").set_index("zone")
    last_sale = lines[(splits == "train") & (lines.item_id == "00000001")].groupby("zone").date.max()
    assert (
        retired.date.sort_index().between(last_sale + pd.Timedelta(days=1), last_sale + pd.Timedelta(days=7)).tolist()
        == [True] * 2
    )


def test_the_funnel_accounts_for_every_line(panel, lines):
    funnel = panel.funnel.set_index("rule")
    assert funnel.lines["input"] == len(lines) == funnel.lines_removed.sum() + panel.sizes["purchases"]
    assert funnel.lines_removed["excluded_category"] == (lines.item_id == "bag").sum()
    assert panel.sizes["trips"] == len(lines[TRIP].drop_duplicates())


def test_the_panel_is_the_same_for_any_partitioning(spark, panel, lines, tmp_path):
    shuffled = spark.createDataFrame(lines.drop(columns="date").sample(frac=1, random_state=1)).repartition(5)
    with session_conf(spark, {"spark.sql.shuffle.partitions": "7", "spark.sql.adaptive.enabled": "false"}):
        again = nf.prepare(SETTINGS, tmp_path / "panel", frames={"transactions": shuffled})
    assert files_in(again.path) == files_in(panel.path)


def test_changing_the_test_purchases_changes_no_prediction(panel, lines, splits, tmp_path):
    held_out = (splits == "test") & (lines.item_id != "bag")
    # Were they used, these would keep a retired item on offer, move its price and category, and add a new item.
    forged = lines[held_out].assign(item_id="00000001", amount="99", category="C0002")
    changed = pd.concat([lines[~held_out], forged, forged.assign(item_id="novelty")])
    other = nf.prepare(SETTINGS, tmp_path / "panel", frames={"transactions": changed})
    assert other.fingerprint != panel.fingerprint

    def predictions(name, source):
        return pd.read_parquet(
            nf.predict(nf.train(source, tmp_path / name, QUICK), source, tmp_path / f"{name}.parquet")
        )

    pd.testing.assert_frame_equal(predictions("first", panel), predictions("second", other), check_exact=True)


def test_filters_that_leave_nothing_name_the_setting_and_spare_the_earlier_panel(panel, lines):
    before = files_in(panel.path.parent)
    with pytest.raises(nf.NFSparkError, match=r"leave nothing.*panel\.min_trips"):
        nf.prepare(nf.load_settings(SETTINGS, ["panel.min_trips=250"]), panel.path, frames={"transactions": lines})
    assert files_in(panel.path.parent) == before


@pytest.mark.parametrize(("intact", "message"), [(0, "no household_id in common"), (75, "different leading zeros")])
def test_a_side_table_that_lost_its_leading_zeros_is_refused(spark, lines, tmp_path, intact, message):
    ids = [f"{n:07d}" if n < intact else str(n) for n in range(150)]
    frames = {"transactions": lines.head(200), "households": pd.DataFrame({"household_id": ids})}
    with pytest.raises(nf.NFSparkError, match=message):
        nf.prepare({**SETTINGS, "households": {}}, tmp_path / "panel", frames=frames)


def test_a_wide_category_and_an_item_in_a_third_of_baskets_come_through_whole(spark, tmp_path):
    # Trip n buys item n of the wide category. Every third buys milk too, an hour later, and mostly in another zone.
    n = np.arange(50_000)
    wide = pd.DataFrame({"household_id": n // 50, "item_id": n.astype(str), "category": "wide", "zone": "north"})
    wide["time"] = pd.Timestamp("2024-01-01 10:00") + pd.to_timedelta(n % 50, "D")
    milk = wide[::3].assign(item_id="milk", category="milk", zone="south", time=wide.time + pd.Timedelta(hours=1))
    milk.loc[::30, "zone"] = "north"
    listed = pd.DataFrame({"item_id": [*wide.item_id, "milk"], "date": "2024-01-01", "price": 2.0})
    stockouts = pd.DataFrame({"item_id": ["milk"], "zone": "north", "start": "2024-01-11", "end": "2024-01-20"})
    design = yaml.safe_load((ROOT / "conf/ecommerce.yaml").read_text())["panel"]
    settings = {
        **SETTINGS,
        "price_list": {},
        "stockouts": {"columns": {"zone": "zone"}},
        "panel": design | {"shards": 2, "split": {"validation": 0, "test": 0}},
    }
    lines = pd.concat([wide, milk]).assign(quantity=1, amount=2.0)
    frames = {"transactions": lines, "price_list": listed, "stockouts": stockouts}
    panel = nf.prepare(settings, tmp_path / "panel", frames=frames)

    assert panel.items.category.value_counts().to_dict() == {"wide": 50_000, "milk": 1}
    in_stock = milk[~milk.time.between("2024-01-11", "2024-01-21")]
    assert panel.funnel.set_index("rule").lines_removed["unavailable"] == len(milk) - len(in_stock) > 0
    trips = panel.trip_table(list(panel.shards)).to_pandas().explode("items")
    found = zip(trips.household_id, trips.date, panel.items.item_id.to_numpy()[trips["items"].astype(int)], strict=True)
    kept = pd.concat([wide, in_stock])
    assert sorted(found) == sorted(zip(kept.household_id.astype(str), kept.time.dt.date, kept.item_id, strict=True))


def test_each_kind_of_odd_line_has_its_rule_and_its_line_in_the_funnel(panel, lines, tmp_path):
    sale = lines[lines.item_id == "00000002"].head(1)
    changes = {
        "returns": {"quantity": "-1", "amount": "3.50-"},
        "zero_quantity": {"quantity": "0"},
        "weighed": {"quantity": "0.25", "amount": str(float(sale.amount.item()) / float(sale.quantity.item()) / 4)},
        "anonymous": {"household_id": None},
        "unknown_products": {"item_id": "stranger", "category": None},
        "unreadable": {"amount": "free"},
    }
    odd = [sale.assign(**change) for n, change in enumerate(changes.values()) for _ in range(n + 1)]
    products = lines[["item_id"]].drop_duplicates()
    frames = {"transactions": pd.concat([lines, *odd]), "products": pd.concat([products, products.head(7)])}
    (stale := tmp_path / "panel.rejects.csv").write_bytes(b"source,file,reason,row\r\ntransactions,a.csv,b,c\r\n")
    found = nf.prepare(SETTINGS | {"products": {}}, tmp_path / "panel", frames=frames)
    assert not stale.exists()
    before, after = (one.funnel.set_index("rule") for one in (panel, found))
    expected = {name: n + 1 for n, name in enumerate([*changes, "duplicate_products"])}
    assert (after.cases - before.cases)[list(expected)].to_dict() == expected
    assert after.lines["input"] == len(lines) + 21 == after.lines_removed.sum() + found.sizes["purchases"]
    assert found.sizes == panel.sizes
    assert len(pd.read_csv(found.path / "rejects.csv")) == 6
