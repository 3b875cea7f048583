import gzip

import pytest

from nf_spark import NFSparkError, load_settings
from tests.helpers import ROOT

SMALLEST = """
transactions:
  path: lines.csv
  columns: {household_id: NO, time: SOLD_AT, item_id: 010, category: GROUP, quantity: QTY, amount: TOTAL}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_and_names_stay_as_written(tmp_path, encoding):
    (tmp_path / "conf.yaml").write_text(SMALLEST, encoding=encoding)
    transactions = load_settings(tmp_path / "conf.yaml").transactions
    assert transactions.path == str(tmp_path / "lines.csv")
    assert (transactions.columns.household_id, transactions.columns.item_id) == ("NO", "010")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("panel.min_trip=3", "panel: unknown key 'min_trip'. Did you mean 'min_trips'"),
        ("modle.preset=paper", "Did you mean 'model'"),
        ("model.item.factor=3", "model.item: unknown key 'factor'. Did you mean 'factors'"),
        ("model.preset=papers", "Did you mean 'paper'"),
        ("panel.time_zone=America/NewYork", "Did you mean 'America/New_York'"),
        ("train.workers=0", "train.workers: should be greater than 0"),
        ("model.item.learning_rate=nan", "model.item.learning_rate"),
        ("panel.split.test=0.95", "sum to less than 1"),
        ("transactions.path=x.csv", "transactions.columns: this key is required"),
        ("version=2", "Upgrade"),
        ("train.workers", "key=value"),
    ],
)
def test_a_bad_setting_is_named(override, message):
    with pytest.raises(NFSparkError, match=message):
        load_settings(None, [override])


def test_a_repeated_key_is_not_resolved_in_silence(tmp_path):
    (tmp_path / "conf.yaml").write_text("train: {seed: 1}\ntrain: {workers: 2}\n")
    with pytest.raises(NFSparkError, match="'train' appears twice"):
        load_settings(tmp_path / "conf.yaml")


def test_the_paper_preset_has_the_papers_selected_hyperparameters():
    model = load_settings(None, ["model.preset=paper"]).model
    item, category = model.item, model.category
    assert (item.factors, item.slope_factors, item.learning_rate, item.price) == (80, 20, 0.005, "linear")
    assert (item.household_features, item.features, category.household_features, category.features) == (
        "all",
        [],
        [],
        [],
    )
    assert (category.factors, category.slope_factors, category.learning_rate, category.week_factors) == (
        40,
        40,
        0.01,
        10,
    )
    assert model.batch_trips == 5000


def test_changing_the_preset_keeps_only_what_the_user_had_set():
    first = load_settings({"model": {"item": {"factors": 7}}})
    item = load_settings(first, ["model.preset=paper"]).model.item
    assert (item.factors, item.slope_factors, item.residuals) == (7, 20, False)


def test_overrides_reach_lists_nulls_and_sparks_dotted_keys():
    overrides = ["panel.category_rules.exclude=[A, B]", "panel.max_trips=null", "spark.conf.spark.driver.memory=2g"]
    settings = load_settings(None, overrides)
    assert settings.panel.category_rules.exclude == ["A", "B"]
    assert settings.panel.max_trips is None
    assert settings.spark.conf == {"spark.driver.memory": "2g"}


@pytest.mark.parametrize(("name", "days"), [("demo", "all"), ("study", "all"), ("paper", "pair")])
def test_the_shipped_settings_are_valid(name, days):
    assert load_settings(ROOT / "conf" / f"{name}.yaml").panel.days == days


@pytest.mark.parametrize(
    "saved", [lambda text: text.encode("cp1252"), lambda text: gzip.compress(text.encode("utf-16")), str.encode]
)
def test_settings_may_be_saved_in_any_usual_way(tmp_path, saved):
    (tmp_path / "conf.yaml").write_bytes(saved("# Shop\r\n\r\npanel:\r\n  category_rules: {exclude: [Café]}\r\n"))
    assert load_settings(tmp_path / "conf.yaml").panel.category_rules.exclude == ["Café"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2**20 + "\n", "over 1 MB"),
        ("a: " + "[" * 100_000, "more than 20 levels"),
        ("".join(f"{' ' * n}a:\n" for n in range(30)), "more than 20 levels"),
        ("a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(9)), "100,000 values"),
        ("a: &a [*a]", "100,000 values"),
        ("search: {item: {" + "".join(f"k{n}: [1, 2]," for n in range(40)) + "}}", "a stage may have 5,000"),
    ],
    ids=["size", "brackets", "indents", "aliases", "cycle", "grid"],
)
def test_settings_beyond_the_limits_are_refused(tmp_path, text, message):
    (tmp_path / "conf.yaml").write_text(text)
    with pytest.raises(NFSparkError, match=message):
        load_settings(tmp_path / "conf.yaml")
