"""`prepare` from end to end, on logs with the faults of real tills."""

import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import nf_spark as nf
from tests.helpers import files_in
from tests.preparation import tills

CLEAN = tills.clean_log(walk_ins=40)
STORE = {"transactions": {"columns": tills.COLUMNS}, "panel": {"preset": "store", "shards": 1}}


def prepared(log, out, *overrides):
    return nf.prepare(nf.load_settings(STORE, overrides), out, frames={"transactions": log})


@pytest.fixture(scope="module")
def clean(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tills")
    (folder / "panel.findings.csv").write_bytes(b"name,severity,message,count,unit,example,setting\r\n")
    return prepared(CLEAN, folder / "panel", "panel.receipts.fail_on=warning")


def test_a_clean_log_has_no_findings_and_removes_the_list_of_a_failed_job(clean):
    assert clean.findings.empty
    assert "findings.csv" in clean.manifest["contents"]
    assert not clean.path.with_name("panel.findings.csv").exists()


@settings(max_examples=2, derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    voids=st.integers(50, 300),
    card=st.sampled_from(["0", "STAFF-7"]),
    receipt=st.just("null"),
)
@example(seed=1, voids=200, card="999999", receipt="[zone, receipt]")
def test_voids_outliers_and_a_default_card_leave_the_panel_the_same(
    clean, tmp_path_factory, receipt, seed, voids, card
):
    faulty = tills.with_default_card(tills.with_outliers(CLEAN, 12, seed), card)
    faulty = tills.with_voids(faulty, voids, seed).sample(frac=1, random_state=seed)
    panel = prepared(faulty, tmp_path_factory.mktemp("tills") / "panel", f"transactions.columns.receipt={receipt}")
    assert panel.trip_table([0]).equals(clean.trip_table([0]))
    assert panel.household_table([0]).equals(clean.household_table([0]))
    for name in ("items", "prices", "availability", "days"):
        pd.testing.assert_frame_equal(panel.table(name).to_pandas(), clean.table(name).to_pandas())

    assert {"voids", "shared_cards", "price_outliers"} == set(panel.findings.name)
    funnel = panel.funnel.set_index("rule")
    assert funnel.lines["input"] == len(faulty) == funnel.lines_removed.sum() + panel.sizes["purchases"]
    assert funnel.units["input"] == faulty.quantity.sum()
    assert funnel.revenue["input"] == pytest.approx(faulty.amount.sum())
    assert funnel.units.iloc[-1] == clean.funnel.units.iloc[-1]
    assert (funnel.cases["voids"], funnel.cases["returns"]) == (3 * voids, 0)


def test_fatal_findings_spare_the_earlier_panel_and_are_listed_beside_it(clean, caplog):
    log = tills.with_totals(CLEAN).astype({"amount": str})
    log.loc[0, "amount"] = "free"
    before = files_in(clean.path)
    with pytest.raises(nf.NFSparkError, match=r"(?s)fail_on.*panel\.findings\.csv.*receipt's total") as error:
        prepared(log, clean.path, "panel.receipts.fail_on=error")
    assert "free" not in str(error.value)
    assert files_in(clean.path) == before
    lists = {name: clean.path.with_name(f"panel.{name}.csv") for name in ("findings", "rejects")}
    found = pd.read_csv(lists["findings"]).set_index("name")
    assert found.severity.iloc[0] == found.severity["receipt_totals"] == "error"
    assert found["count"]["unreadable_rows"] == len(pd.read_csv(lists["rejects"])) == 1
    assert "holds 'free'" in caplog.text
    lists["findings"].unlink()


def test_prices_in_another_unit_are_refused_with_the_setting_that_assumes_one(spark, tmp_path):
    scaled = CLEAN.assign(amount=CLEAN.amount / 600)
    with pytest.raises(nf.NFSparkError, match=r"leave nothing: the median item costs 0\.00667.*min_price_change in"):
        prepared(scaled, tmp_path / "panel", "panel.preset=study", "panel.min_trips=1")
