"""What `init` makes of a log's names and values."""

import gzip
import os
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from deltalake import DeltaTable, write_deltalake

import nf_spark as nf
from nf_spark.cli.first_settings import first_settings
from nf_spark.storage import place_of
from tests.cli.exports import EXPORTS, START, right, shop, with_browsing

S = shop()
PLAIN = {"card": S.person, "date": S.when, "sku": S.sku, "category": S.aisle, "qty": S.units, "total": S.paid}
AS_PLAIN = right("card", "date", "sku", "category", quantity="qty", amount="total")


class Written:
    """The file that `init` writes for a log."""

    def __init__(self, log):
        self.conf = log.with_name("conf.yaml")
        text, self.unset = first_settings(str(log), self.conf)
        self.conf.write_text(text, encoding="utf-8")
        self.settings = {key: value for key, value in yaml.safe_load(text)["transactions"].items() if key != "path"}
        self.columns, self.text = self.settings["columns"], re.sub(r"\n *#   ", " ", text)


@pytest.fixture
def init(tmp_path):
    def written(columns, without=(), **options):
        pd.DataFrame(columns).drop(columns=list(without)).to_csv(tmp_path / "log.csv", index=False, **options)
        return Written(tmp_path / "log.csv")

    return written


@pytest.mark.parametrize("name", EXPORTS)
def test_the_usual_exports_are_recognised_and_mapped(init, name):
    columns, settings = EXPORTS[name](S)
    found = init(columns)
    assert found.settings == settings
    assert re.search(f"It looks like .*{name}", found.text)
    nf.load_settings(found.conf)


@pytest.mark.parametrize("name", EXPORTS)
def test_the_mapping_needs_neither_a_known_export_nor_an_order_of_rows_or_columns(init, name, monkeypatch):
    monkeypatch.setattr("nf_spark.cli.guessing.exports._EXPORTS", ())
    columns, settings = EXPORTS[name](shop(seed=1))
    assert init(pd.DataFrame(columns).sample(frac=1, random_state=2).iloc[:, ::-1]).settings == settings


@pytest.mark.parametrize(
    "header",
    [
        "Kundennummer;Belegdatum;Art.-Nr.;Warengruppe;Menge;Gesamtpreis;BonNr;Filiale;Lieferdatum;Einzelpreis;MwSt",
        "N° client;Date de vente;Code article;Famille;Qté;Montant TTC;N° ticket;Magasin;Date livraison;Prix;TVA",
        "id_cliente;fecha;cod_producto;categoría;cantidad;importe;num_ticket;tienda;fecha_entrega;precio;iva",
        "Cliente;Data do pedido;Produto;Categoria;Qtde;Valor total;Pedido;Loja;Data de entrega;Preço unitário;Frete",
        "klantnr;datum;artikelcode;productgroep;aantal;bedrag;bonnummer;filiaal;leverdatum;stukprijs;btw",
        "Клиент;Дата;Товар;Категория;Количество;Сумма;Номер чека;Магазин;Отгружено;Цена;НДС",
        "会员编号;日期;商品编码;商品类别;数量;金额;订单号;门店;发货日期;单价;税",
        "CUSTNO;TRANSDATE;ITEMNO;PRODGRP;SALESQTY;NETAMT;TRANSNO;STORENO;SHIPDATE;UNITPRICE;VATAMT",
        "Source Member Key;Payment Date;Stock Item;Product line;Units Sold;Sales incl. VAT;Docket;Site;Due;Each;GST",
    ],
    ids=["de", "fr", "es", "pt", "nl", "ru", "zh", "run together", "roundabout"],
)
def test_names_in_other_languages(init, header):
    names = header.split(";")
    values = S.person, S.when, S.sku, S.aisle, S.units, S.paid, S.order, S.store, S.shipped, S.price, S.paid / 5
    found = init(dict(reversed(list(zip(names, values, strict=True)))), sep=";", decimal=",", float_format="%.2f")
    keys = "household_id", "time", "item_id", "category", "quantity", "amount", "receipt", "zone"
    assert found.columns == dict(zip(keys, names, strict=False))
    assert "CHECK" not in found.text


@pytest.mark.parametrize("time", ["when", "day", "epoch"])
@pytest.mark.parametrize("seed", range(3))
def test_values_alone_map_a_log_whose_names_say_nothing(init, time, seed):
    s = shop(seed=seed).assign(sku=lambda s: s.n + 400, row=lambda s: s.index, later=lambda s: s.shipped.dt.date)
    meanings = ["person", time, "sku", "aisle", "units", "paid", "order", "store", "position", "order_total", "cost"]
    shuffled = list(np.random.default_rng(seed).permutation([*meanings, "row", "later"]))
    found = init({f"c{n}": s[meaning] for n, meaning in enumerate(shuffled)})
    keys = "household_id", "time", "item_id", "category", "quantity", "amount", "receipt"
    assert {key: shuffled[int(name[1:])] for key, name in found.columns.items()} == dict(
        zip(keys, meanings, strict=False)
    )
    assert found.text.count("CHECK: its values alone") == len(keys)
    assert "70001" not in found.text


def test_values_settle_names_that_may_mean_several_things(init):
    cents = (100 * S.paid).round().astype(int)
    columns = {"Card": S.person, "Purchased": S.when, "SKU": S.sku, "Aisle": S.aisle, "Amount": S.units, "Line": cents}
    assert init(columns).settings == right("Card", "Purchased", "SKU", "Aisle", quantity="Amount", amount="Line")


def test_a_cost_is_the_price_only_as_a_last_resort(init):
    columns = PLAIN | {"Order Date": S.when, "Item Cost": S.cost, "Item Price": S.price}
    assert init(columns, ["date", "total"]).columns["price"] == "Item Price"
    assert "CHECK: it must be what the customer paid" in init(columns, ["date", "total", "Item Price"]).text


def test_a_log_without_households_gets_none_whatever_else_comes_back(init):
    found = init(PLAIN | {"cashier": S.order % 30, "c1": S.store, "c2": S.order, "card_type": S.person % 3}, ["card"])
    assert (found.columns["household_id"], found.unset) == (None, ["household_id"])


@pytest.mark.parametrize(
    ("other", "values", "remark"),
    [
        ("date_b", S.shipped, 'it comes 3 days after "date_z"'),
        ("date_b", S.when + pd.to_timedelta(S.order % 200 + 1, unit="min"), "it comes up to a day after"),
        ("date_b", START - pd.to_timedelta(S.person % 100 * 90, unit="D"), "it never changes for one household"),
        ("date_b", START - pd.to_timedelta(S.n * 5, unit="D"), "it never changes for one item"),
        ("date_b", S.day - pd.to_timedelta(S.day.dt.weekday, unit="D"), "it has one day a week at most"),
        ("timestamp", "2023-01-01 03:00", "it has one day"),
    ],
    ids=["shipped", "paid", "born", "launched", "week", "loaded"],
)
def test_of_two_dates_the_purchase_is_taken_and_the_other_is_named(init, other, values, remark):
    found = init({other: values, **PLAIN, "date_z": S.when}, ["date"])
    assert found.columns["time"] == "date_z"
    assert f'runner-up "{other}": {remark}' in found.text


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (S.epoch, {"time_unit": "seconds"}),
        (S.epoch * 1000, {"time_unit": "milliseconds"}),
        (S.epoch / 86_400 + 25_569, {"time_unit": "excel"}),
        (S.epoch // 86_400 + 25_569, {"time_unit": "excel"}),
        (S.when.dt.strftime("%Y%m%d"), {}),
        ((S.day - START).dt.days, {"first_date": None}),
    ],
)
def test_times_that_are_numbers_get_their_unit(init, values, settings):
    found = init(PLAIN | {"date": values})
    assert found.settings == AS_PLAIN | settings
    assert found.unset == [key for key, value in settings.items() if value is None]


@pytest.mark.parametrize(
    ("key", "name", "values", "remark"),
    [
        ("household_id", "customer_id", "k" + S.order.astype(str), "none of 900 comes back"),
        ("household_id", "customer_id", None, "it is empty"),
        ("household_id", "customer_id", 1, "it has one value"),
        ("household_id", "customer_id", S.person.where(S.person % 10 == 0, 0), "of the lines have none"),
        ("item_id", "sku_id", S.position, "it counts the lines of a receipt"),
        ("item_id", "sku_id", S.position * 10, "it counts the lines of a receipt"),
        ("item_id", "sku_id", S.index, "no value occurs twice"),
        ("item_id", "sku_id", S.n // 4, "12 values"),
        ("amount", "line_total", S.order_total, "it is a receipt's total"),
        ("amount", "line_total", S.order_total.where(S.position == 1), "it is a receipt's total"),
        ("amount", "line_total", S.groupby("order").paid.cumsum().round(2), "sells at its last price"),
        ("amount", "line_total", 0, "it is always 0"),
        ("amount", "line_total", (S.paid + S.saved).round(2), 'it is before the discounts in "total"'),
        ("quantity", "item_quantity", S.order_units, "it is the same for all lines of a receipt"),
        ("category", "item_category", S.order % 5, "it changes from one sale of an item to the next"),
    ],
)
def test_a_better_name_loses_to_better_values(init, key, name, values, remark):
    found = init({name: values, **PLAIN})
    assert found.columns[key] == AS_PLAIN["columns"][key]
    assert re.search(f'(not|runner-up) "{name}".*{remark}', found.text)


def test_a_receipts_total_is_not_mapped_even_if_there_is_nothing_else(init):
    found = init(PLAIN | {"total": S.order_total})
    assert (found.columns["price"], found.unset) == (None, ["price"])
    assert "receipt's total" in found.text


@pytest.mark.parametrize("weighed", [False, True])
@pytest.mark.parametrize(("name", "key"), [("price", "amount"), ("amount", "price"), ("price", "price")])
def test_values_tell_a_unit_price_from_a_lines_total(init, name, key, weighed):
    units = (S.units * (0.2 + S.index % 97 / 100)).round(3) if weighed else S.units
    found = init(PLAIN | {"qty": units, name: (S.price * units).round(2) if key == "amount" else S.price}, ["total"])
    assert (found.columns[key], "CHECK" in found.text) == (name, False)


def test_totals_without_a_quantity_are_doubted(init):
    assert "total of several units" in init(PLAIN, ["qty"]).text
    assert "CHECK" not in init(PLAIN | {"total": S.price}, ["qty"]).text


@pytest.mark.parametrize(
    ("columns", "mapped", "remark"),
    [
        ({"discount": S.saved}, {"discount": "discount"}, "of the lines have one"),
        ({"unit price": S.regular}, {"regular_price": "unit price"}, "of the lines are below it"),
        ({"list price": S.regular, "discount": S.saved}, {"regular_price": "list price"}, "says the same"),
        ({"list price": S.regular * 1.5}, {}, 'not "list price"'),
        ({"list price": S.regular * S.units}, {}, 'not "list price"'),
        ({"unit price": (S.price * np.where(S.n % 2, 1, 1.2)).round(2)}, {}, ""),
        ({"discount": np.where(S.saved > 0, 20, 0)}, {}, "it is a rate"),
        ({"discount": (S.regular - S.price).round(2)}, {}, "it is per unit"),
        ({"discount": S.groupby("order").saved.transform("sum").round(2)}, {}, "a receipt's discount"),
        ({"discount": S.saved, "total": (S.paid + S.saved).round(2)}, {}, "CHECK: price cuts given as this discount"),
        (
            {"discount": -S.saved, "total": (S.paid + S.saved).round(2)},
            {"amount": ["total", "discount"], "discount": "discount"},
            "",
        ),
    ],
    ids=["discount", "regular", "both", "msrp", "by line", "tax", "rate", "by unit", "by receipt", "gross", "negative"],
)
def test_a_regular_price_or_a_discount_is_mapped_only_where_the_values_bear_it_out(init, columns, mapped, remark):
    found = init(PLAIN | columns)
    assert found.columns == AS_PLAIN["columns"] | mapped
    assert remark in found.text


@pytest.mark.parametrize(
    ("columns", "mapped"),
    [
        ({"transaction_id": S.index}, {}),
        ({"transaction_id": (S.day - START).dt.days + 1}, {}),
        ({"store": 7}, {}),
        ({"store": S.store.where(S.order % 5 > 0)}, {}),
        ({"receipt": S.order, "location": S.n % 9}, {"receipt": "receipt"}),
        (
            {"receipt": S.groupby(["store", "day"]).order.rank("dense"), "store": S.store},
            {"receipt": "receipt", "zone": "store"},
        ),
    ],
    ids=["row number", "batch", "one store", "web orders", "shelf", "numbered daily"],
)
def test_a_receipt_and_a_store_are_mapped_only_where_they_are_clear(init, columns, mapped):
    assert init(PLAIN | columns).columns == AS_PLAIN["columns"] | mapped


@pytest.mark.parametrize(
    ("name", "purchase", "others"),
    [
        ("behavior", "buy", ["pv", "fav"]),
        ("x", "Order Completed", ["Product Viewed"]),
        ("Aktion", "Kauf", ["Ansicht"]),
        ("step", "paid", ["view", "checkout"]),
    ],
)
def test_an_event_log_keeps_its_purchases(init, name, purchase, others):
    s = with_browsing(S, purchase, others)
    found = init({"user": s.person, "ts": s.when, "item": s.sku, "cat": s.aisle, "price": s.price, name: s.event})
    assert found.settings == right("user", "ts", "item", "cat", price="price", where={name: [purchase]})
    assert "leaves out 80% of the rows" in found.text


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"Status": S.lost.map({True: "storniert", False: "offen"})}, {"where_not": {"Status": ["storniert"]}}),
        ({"is_cancelled": S.lost}, {"where_not": {"is_cancelled": ["True"]}}),
        ({"Cancelled at": S.shipped.where(S.lost)}, {"where": {"Cancelled at": [None]}}),
        ({"status": S.lost.map({True: "partially_refunded", False: "paid"})}, {}),
        ({"customer_status": S.lost.map({True: "expired", False: "ok"})}, {}),
        ({"type": S.lost.map({True: "VOID", False: "SALE"}), "qty": S.units.mask(S.lost, -S.units)}, {}),
        ({"is_void": S.lost, "qty": S.units.mask(S.lost, -S.units)}, {}),
        ({"category": S.aisle.replace({"Milk": "Sale", "Rice": "Cartridges"})}, {}),
    ],
    ids=["state", "flag", "date", "partly", "of the customer", "void lines", "void flag", "category"],
)
def test_orders_that_fell_through_are_left_out_and_voids_stay_to_cancel_their_scans(init, columns, settings):
    found = init(PLAIN | columns)
    assert found.settings == AS_PLAIN | settings
    assert "CHECK" not in found.text


def test_a_filter_that_needs_the_user_says_so(init):
    found = init(PLAIN | {"event_type": np.where(S.index % 4, 1, 4)})
    assert found.settings == AS_PLAIN
    assert 'CHECK: "event_type" has 1 (75%), 4 (25%)' in found.text
    assert "CHECK: only an order's first line has a value" in init(EXPORTS["Shopify"](S)[0]).text


@pytest.mark.parametrize("form", ["csv", "parquet", "row groups", "partitions"])
def test_a_large_sorted_log_is_sampled_throughout(tmp_path, form, monkeypatch):
    """Its first rows have one store, no card and no cancelled order."""
    monkeypatch.setattr("nf_spark.cli.guessing.sample.BLOCK_ROWS", 500)
    s = shop(receipts=12_000, people=900).sort_values("store", kind="stable")
    table = pd.DataFrame({"date": s.when, "sku": s.sku, "category": s.aisle, "qty": s.units, "total": s.paid})
    state = np.where(s.lost & (s.store > 12), "cancelled", "paid")
    table = table.assign(card=s.email.where(s.store > 11), store=s.store, status=state, note='a "b",\nc')
    log = tmp_path / "log"
    if form == "csv":
        table.to_csv(log, index=False)
    else:
        options = {"row groups": {"row_group_size": 1000}, "partitions": {"partition_cols": ["store"]}}
        table.to_parquet(log, index=False, **options.get(form, {}))
    found = Written(log)
    assert found.settings == {
        "columns": AS_PLAIN["columns"] | {"zone": "store"},
        "where_not": {"status": ["cancelled"]},
    }
    assert int(re.search(r"from ([\d,]+) of its rows", found.text)[1].replace(",", "")) < len(table) / 2


def test_the_head_of_a_log_in_which_nobody_has_come_back_yet_raises_no_doubt(tmp_path, monkeypatch):
    """A gzipped file can only be read from its start."""
    monkeypatch.setattr("nf_spark.cli.guessing.sample.BLOCKS", 1)
    monkeypatch.setattr("nf_spark.cli.guessing.sample.BLOCK_ROWS", 500)
    s = shop(receipts=8000, days=2)
    columns = {"card": s.order + 10**6, "date": s.when, "sku": s.sku, "category": s.aisle, "qty": s.units}
    table = pd.DataFrame(columns | {"total": s.paid, "order_id": s.order, "user": s.order % 12, "ship date": s.shipped})
    (tmp_path / "log.gz").write_bytes(gzip.compress(table.to_csv(index=False).encode()))
    found = Written(tmp_path / "log.gz")
    assert found.columns == AS_PLAIN["columns"] | {"receipt": "order_id"}
    assert "CHECK" not in found.text


@pytest.mark.parametrize("partitions", [None, ["store"]])
def test_a_delta_table_is_judged_by_its_live_rows(tmp_path, partitions):
    table = pd.DataFrame(PLAIN | {"store": S.store, "status": np.where(S.lost, "cancelled", "paid")})
    write_deltalake(log := tmp_path / "table", table.astype({"date": "datetime64[us]"}), partition_by=partitions)
    DeltaTable(log).delete("status = 'cancelled'")
    found = Written(log)
    assert found.settings == {"columns": AS_PLAIN["columns"] | {"zone": "store"}}
    assert f"from {(~S.lost).sum():,} of its rows" in found.text
    with pytest.raises(nf.NFSparkError, match="is a Delta table"):
        Written(next(log.rglob("part*.parquet")))


def test_a_log_in_an_object_store_is_sampled_to_its_end(s3, tmp_path, monkeypatch):
    monkeypatch.setattr("nf_spark.cli.guessing.sample.BLOCKS", 2)
    monkeypatch.setattr("nf_spark.cli.guessing.sample.BLOCK_ROWS", 500)
    table = pd.concat([pd.DataFrame(PLAIN | {"card": S.person * n, "store": n}) for n in (1, 2, 3)])
    (log := place_of(s3("init/log.csv"))).write_bytes(table.to_csv(index=False).encode())
    text, _ = first_settings(os.fspath(log), tmp_path / "conf.yaml")
    assert yaml.safe_load(text)["transactions"]["columns"] == AS_PLAIN["columns"] | {"zone": "store"}


def test_another_table_in_the_folder_is_named_and_left_out(tmp_path):
    (folder := tmp_path / "export").mkdir()
    pd.DataFrame(PLAIN).to_csv(folder / "lines 1.csv", index=False)
    pd.DataFrame(PLAIN).rename(columns=str.upper).to_csv(folder / "lines 2.csv", index=False)
    S[["sku", "title"]].to_csv(folder / "products.csv", index=False)
    found = Written(folder)
    assert found.settings == AS_PLAIN
    assert f"from {2 * len(S):,} of its rows" in found.text
    assert "other tables lie in this folder (products.csv)" in found.text


@pytest.mark.parametrize("method", ["to_csv", "to_excel"])
def test_row_numbers_without_a_name_do_not_hide_the_header(tmp_path, method):
    with (tmp_path / "log").open("wb") as file:
        getattr(pd.DataFrame(PLAIN).head(100), method)(file)
    assert Written(tmp_path / "log").settings == AS_PLAIN


def test_a_file_without_a_header_is_named_as_such(init):
    assert "CHECK: the first row holds values" in init(PLAIN, header=False).text


@pytest.mark.parametrize("rows", [0, 1, 3, 45])
def test_any_characters_and_any_number_of_rows_give_a_file_that_loads(init, rows):
    name = 'card: "#1"\n\x85😀'
    found = init(pd.DataFrame(PLAIN | {name: S.person, "sku": "\x01\u2028: " + S.sku}).head(rows), ["card"])
    assert found.columns["household_id"] == name
    assert found.unset == ([] if rows else ["time", "price"])


def test_what_init_writes_goes_through_prepare(spark, init, tmp_path):
    """An export with cancelled orders, a line counter, a key for each order, numeric times and discounts."""
    columns, _ = EXPORTS["Olist"](S)
    columns |= {"customer_unique_id": S.email, "order_purchase_timestamp": S.epoch * 1000, "store": S.store}
    found = init(columns | {"qty": S.units, "amount": S.paid + S.saved, "discount": -S.saved}, ["price"])
    assert {"time_unit", "where_not"} <= found.settings.keys()
    assert {"receipt", "zone", "discount"} <= found.columns.keys()
    nf.prepare(found.conf, tmp_path / "panel")
    read, sold = pd.read_csv(tmp_path / "panel" / "funnel.csv").iloc[0], S[~S.lost]
    assert (read.units, read.revenue) == pytest.approx((sold.units.sum(), sold.paid.sum()))
