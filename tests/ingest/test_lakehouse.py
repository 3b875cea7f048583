"""Delta tables, the formats that are refused, Spark's catalogue, and URIs with one slash."""

import json
import shutil
from datetime import date

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.sql.datasource import DataSource, DataSourceReader

import nf_spark as nf
from nf_spark.cli.receipts import Receipt
from nf_spark.distributed.sessions import session_conf
from nf_spark.ingest.reader import Reader
from nf_spark.ingest.tables import read_tables
from nf_spark.settings.sources import FileSettings, Source
from nf_spark.storage import place_of
from nf_spark.storage.files import copy_file, files_under
from nf_spark.tables import SmallTable

STORES = ["007", "Café 1/2 + 5%", None]
LIVE = [("a", STORES[0], 1.5, None), ("b", STORES[1], 2.0, None), ("c", None, 3.0, None), ("e", "007", 5.0, "new")]
COLUMNS = ["item", "store", "price", "note"]


@pytest.fixture(scope="module")
def delta(tmp_path_factory):
    """A partitioned table with a deleted row, an updated one, a checkpoint and a column that came later."""
    written = tmp_path_factory.mktemp("lake") / "written"
    rows = {"item": list("abcd"), "store": [*STORES, "007"], "price": [1.0, 2.0, 3.0, 4.0]}
    write_deltalake(written, pa.table(rows), partition_by=["store"])
    DeltaTable(written).delete("item = 'd'")
    DeltaTable(written).create_checkpoint()
    DeltaTable(written).update({"price": "1.5"}, predicate="item = 'a'")
    later = pa.table({"item": ["e"], "store": ["007"], "price": [5.0], "note": ["new"]})
    write_deltalake(written, later, mode="append", schema_mode="merge")
    return written.rename(written.with_name("prices [1]"))


def rows_of(reader, path=None, **source):
    raw = reader.open("log", "log", Source(path=path and str(path), **source), []).raw
    assert sorted(raw.columns) == sorted(COLUMNS)
    return sorted(map(tuple, raw.select(COLUMNS).collect()))


def small_rows(path):
    table = SmallTable(path, "changes", COLUMNS)
    return sorted(zip(table.ids("item"), table.text("store"), table.numbers("price"), table.text("note"), strict=True))


def commit(table, *actions):
    version = DeltaTable(table).version() + 1
    (table / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def test_a_delta_table_gives_the_same_panel_as_its_live_rows(spark, tmp_path):
    days = pd.date_range("2024-01-01", periods=42)
    lines = pd.MultiIndex.from_product([range(6), days, ["tea", "jam"]], names=["card", "at", "sku"]).to_frame(False)
    lines = lines.assign(group="food", month=lines["at"].dt.month, price=2.0 + lines["at"].dt.isocalendar().week % 2)
    lines = lines.astype({"at": "datetime64[us]", "price": float})
    write_deltalake(tmp_path / "delta", lines, partition_by=["month"])
    DeltaTable(tmp_path / "delta").delete("card = 5")
    DeltaTable(tmp_path / "delta").update({"price": "price * 2"}, predicate="sku = 'jam'")
    live = lines.assign(price=lines.price.mask(lines.sku == "jam", 2 * lines.price))[lines.card != 5]
    live.to_parquet(tmp_path / "live.parquet")

    def prepared(name):
        columns = {"household_id": "card", "time": "at", "item_id": "sku", "category": "group", "price": "price"}
        transactions = {"path": str(tmp_path / name), "columns": columns}
        return nf.prepare({"transactions": transactions, "panel": {"preset": "store", "shards": 1}}, tmp_path / "panel")

    first, second = prepared("delta"), prepared("live.parquet")
    assert first.fingerprint == second.fingerprint
    assert second.sizes["households"] == 5


def test_every_reader_sees_the_latest_version_with_the_logs_partition_values(reader, delta):
    assert rows_of(reader, f"file:{delta}", format="parquet") == small_rows(f"file:{delta}") == LIVE


def test_a_delta_table_in_an_object_store_is_read_and_a_part_of_it_refused(reader, delta, s3):
    for name in files_under(delta):
        copy_file(delta / name, place_of(s3("lake/prices")) / name)
    assert rows_of(reader, s3("lake/prices")) == small_rows(s3("lake/prices")) == LIVE
    with pytest.raises(nf.NFSparkError, match="s3://bucket/lake/prices is a Delta table"):
        rows_of(reader, s3("lake"))


def test_a_dbfs_uri_goes_to_sparks_file_system(reader, delta, tmp_path):
    shutil.copytree(delta, tmp_path / "lake/prices")
    (tmp_path / "conf.yaml").write_text("products: {path: 'dbfs:/mnt/prices'}\nhouseholds: {path: 'file:/x.csv'}")
    settings = nf.load_settings(f"file:{tmp_path}/conf.yaml")
    assert (settings.households.path, str(place_of(settings.households.path))) == ("file:/x.csv", "/x.csv")
    # Hadoop's mount table serves a local folder under that scheme.
    mounted = {
        "fs.dbfs.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        "fs.viewfs.overload.scheme.target.file.impl": "org.apache.hadoop.fs.LocalFileSystem",
        "fs.viewfs.mounttable.default.link./mnt": f"file://{tmp_path}/lake",
    }
    with session_conf(reader.spark, mounted):
        assert rows_of(reader, settings.products.path) == LIVE
        with pytest.raises(nf.NFSparkError, match=r"dbfs:/+mnt/prices is a Delta table"):
            rows_of(reader, "dbfs:/mnt/prices/store=007/*.parquet")


def test_the_sessions_connector_takes_precedence(reader, delta, tmp_path):
    class Rows(DataSourceReader):
        def read(self, partition):
            yield "from", "the", 1.0, "connector"

    class Connector(DataSource):
        @classmethod
        def name(cls):
            return "delta"

        def schema(self):
            return "item string, store string, price double, note string"

        def reader(self, schema):
            return Rows()

    (session := reader.spark.newSession()).dataSource.register(Connector)
    assert rows_of(Reader(session, tmp_path, {}, None), delta) == [("from", "the", 1.0, "connector")]


def test_ready_made_tables_may_be_delta_tables_with_day_numbers(reader, tmp_path):
    trip, folder = {"household_id": ["a", "b"], "date": [1, 2]}, tmp_path / "tables"
    write_deltalake(folder / "trips", pa.table(trip))
    DeltaTable(folder / "trips").delete("date = 1")
    row = pd.DataFrame({"household_id": ["b"], "date": 2, "item_id": "tea", "category": "Tea", "price": 1.0})
    for name, columns in {"choices": [0, 1, 2], "items": [2, 3], "prices": [1, 2, 4]}.items():
        row.iloc[:, columns].to_parquet(folder / f"{name}.parquet")
    trips = read_tables(reader, folder, FileSettings(first_date="2024-03-31"))["trips"]
    assert list(map(tuple, trips.collect())) == [("b", date(2024, 4, 1))]


def test_a_source_may_be_a_table_of_the_catalogue(reader):
    reader.spark.sql(
        "CREATE OR REPLACE TEMP VIEW listed AS SELECT 'a' item, '7' store, double(1.5) price, string(null) note"
    )
    assert rows_of(reader, table="listed") == [("a", "7", 1.5, None)]
    with pytest.raises(nf.NFSparkError, match=r"Cannot read log.*`unlisted` cannot be found"):
        rows_of(reader, table="unlisted")
    with pytest.raises(nf.NFSparkError, match="and not both"):
        nf.load_settings({"products": {"path": "products.csv", "table": "listed"}})


def assert_refused(reader, path, message):
    with pytest.raises(nf.NFSparkError, match=message):
        rows_of(reader, path)
    if "*" not in str(path):
        with pytest.raises(nf.NFSparkError, match=message):
            small_rows(path)


def test_deletion_vectors_are_refused_once_a_file_has_one(reader, tmp_path):
    table, rows = tmp_path / "table", pa.table(dict(zip(COLUMNS, (["a"], ["7"], [1.0], ["x"]), strict=True)))
    write_deltalake(table, rows, configuration={"delta.enableDeletionVectors": "true"})
    assert small_rows(table) == [("a", "7", 1.0, "x")]
    actions = map(json.loads, (table / f"_delta_log/{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1, "sizeInBytes": 34}
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(table, {"remove": removed}, {"add": added | {"deletionVector": vector | {"cardinality": 1}}})
    assert_refused(reader, table, "uses deletion vectors.*connector")


def test_column_mapping_and_a_damaged_log_are_refused(reader, delta, tmp_path):
    write_deltalake(tmp_path / "mapped", pa.table({"item": ["a"]}), configuration={"delta.columnMapping.mode": "name"})
    assert_refused(reader, tmp_path / "mapped", "uses column mapping")
    (shutil.copytree(delta, tmp_path / "gap") / f"_delta_log/{2:020}.json").unlink()
    assert_refused(reader, tmp_path / "gap", "cannot read the log of the Delta table")


@pytest.mark.parametrize(
    ("marker", "message"),
    [
        (f"_delta_log/{0:020}.json", "is a Delta table.*Name that folder"),
        ("metadata/00001-ab.metadata.json", "is an Iceberg table"),
        (".hoodie/hoodie.properties", "is a Hudi table"),
    ],
    ids=["delta", "iceberg", "hudi"],
)
def test_a_tables_files_are_refused_however_they_are_reached(reader, tmp_path, marker, message):
    table = tmp_path / "lake/table"
    for file in (table / marker, table / "data/day=1/part.parquet"):
        file.parent.mkdir(parents=True)
        pd.DataFrame(LIVE, columns=COLUMNS).to_parquet(file)
    paths = ["lake", "lake/table/data", "lake/table/data/day=1/part.parquet", "lake/*/data/*/*.parquet"]
    for path in paths if "delta" in marker else [*paths, "lake/table"]:
        assert_refused(reader, tmp_path / path, f"{table} {message}")
    pd.DataFrame(LIVE, columns=COLUMNS).to_csv(table / "export.csv", index=False)
    assert small_rows(table / "export.csv") == LIVE


def test_a_step_is_redone_for_a_new_version_a_joined_file_or_the_catalogue(tmp_path):
    def receipt(**join):
        columns = {"household_id": "a", "time": "b", "item_id": "c", "price": "d"}
        source = {"path": f"file:{tmp_path}/lines", "columns": columns, "join": [{"key": "id", **join}]}
        return Receipt.of("prepare", {"out": "panel"}, nf.load_settings({"transactions": source}))

    write_deltalake(tmp_path / "lines", pa.table({"b": [date(2024, 1, 1)]}))
    (orders := tmp_path / "orders.csv").write_text("id\n1\n")
    seen = [receipt(path=str(orders)), receipt(path=str(orders))]
    DeltaTable(tmp_path / "lines").delete()
    seen.append(receipt(path=str(orders)))
    orders.write_text("id\n1\n2\n")
    seen.append(receipt(path=str(orders)))
    assert seen[0] == seen[1]
    assert len({*seen} - {None}) == 3
    assert receipt(table="shop.orders") is None
