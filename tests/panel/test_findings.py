"""The list of findings: its order, its file, and where it is shown."""

import shutil

import pytest

import nf_spark as nf
from nf_spark.cli.console import show_data_findings
from nf_spark.panel.findings import Finding, collecting, findings_table, record
from nf_spark.reporting.page import write_report
from nf_spark.tables.csv_files import write_csv
from tests.helpers import ROOT
from tests.reporting.made_up import words

NOTE = Finding("voids", "note", "Scans were cancelled.", 9000, "lines", "007", "")
FEW = Finding("unreadable_rows", "warning", "Rows are left out", 2, "rows", "Jo Doe;12 High St", "decimal")
MANY = Finding("shared_cards", "warning", "A card is shared.", 1500, "lines", "-1", "panel.receipts.real_cards")
ERROR = Finding("receipt_totals", "error", "Amounts are <totals>.", 1, "trips", "NA", "transactions.columns.amount")


@pytest.fixture
def panel(small_panel, tmp_path):
    shutil.copytree(small_panel.path, tmp_path / "panel")
    write_csv(findings_table([NOTE, FEW, ERROR, MANY, FEW]), tmp_path / "panel" / "findings.csv")
    return nf.Panel(tmp_path / "panel")


def test_findings_are_stored_once_and_worst_first_with_their_examples_as_text(panel):
    assert panel.findings.columns.tolist() == ["name", "severity", "message", "count", "unit", "example", "setting"]
    assert panel.findings[["name", "count", "example"]].to_numpy().tolist() == [
        ["receipt_totals", 1, "NA"],
        ["shared_cards", 1500, "-1"],
        ["unreadable_rows", 2, "Jo Doe;12 High St"],
        ["voids", 9000, "007"],
    ]


def test_a_released_panel_has_no_findings_and_its_report_does_not_call_it_clean(tmp_path):
    shutil.copytree(ROOT / "tests/formats/v1/panel", tmp_path / "panel")
    assert nf.Panel(tmp_path / "panel").findings.severity.tolist() == []
    assert "There is no list of findings." in words(write_report(tmp_path, "run"))
    write_csv(findings_table([]), tmp_path / "panel" / "findings.csv")
    assert "The checks found nothing." in words(write_report(tmp_path, "run"))


def test_the_command_line_prints_each_with_its_count_example_and_setting(panel, capsys):
    show_data_findings(panel.path)
    said = " ".join(capsys.readouterr().out.split())
    assert "Warning: A card is shared. Lines: 1,500. Example: -1. Setting: panel.receipts.real_cards." in said
    assert said.endswith("Note: Scans were cancelled. Lines: 9,000. Example: 007.")


def test_the_report_leads_with_errors_lists_all_and_quotes_no_raw_row(panel, tmp_path):
    top, _, rest = words(write_report(tmp_path, "run")).partition("Are these the shop's numbers?")
    assert "These results are probably wrong. Amounts are <totals>." in top
    assert "A card is shared." not in top
    assert "Warning: A card is shared. -1 panel.receipts.real_cards 1,500 lines" in rest
    assert "Rows are left out" in rest
    assert "Jo Doe" not in rest


def test_findings_are_logged_at_the_end_even_after_a_failure(caplog):
    def fail():
        with collecting():
            record(NOTE)
            record(ERROR)
            assert not caplog.records
            raise nf.NFSparkError

    with pytest.raises(nf.NFSparkError):
        fail()
    assert [(one.levelname, one.message[:7]) for one in caplog.records] == [
        ("WARNING", "Amounts"),
        ("WARNING", "Scans w"),
    ]


@pytest.mark.parametrize(("fail_on", "fatal"), [("never", []), ("error", [ERROR]), ("warning", [FEW, ERROR])])
def test_a_threshold_takes_in_what_is_worse(fail_on, fatal):
    assert [one for one in (NOTE, FEW, ERROR) if one.reaches(fail_on)] == fatal
