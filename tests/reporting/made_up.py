"""Parts of a run, written from made-up tables."""

import html
import json
import re

import numpy as np
import pandas as pd

from nf_spark.storage import write_manifest
from nf_spark.tables.csv_files import write_csv

PANEL = "f00d"


def part(folder, kind, tables, **manifest):
    folder.mkdir(parents=True)
    for name, rows in tables.items():
        table = pd.DataFrame(rows)
        write_csv(table, folder / name) if name.endswith(".csv") else table.to_parquet(folder / name)
    write_manifest(folder, kind, **manifest)


def model(folder, preset="default", items=None, panel=PANEL):
    tables = {} if items is None else {"items.parquet": items}
    part(folder, "model", tables, id=folder.name, mlflow_run=None, panel={"fingerprint": panel})
    (folder / "design.json").write_text(json.dumps({"settings": {"preset": preset}}))


def evaluation(folder, differences=(), panel=PANEL):
    """`differences` lists a model, its rival, the difference and its standard error."""
    rows = pd.DataFrame(differences, columns=["model", "versus", "difference", "standard_error"])
    names = list(dict.fromkeys([*rows.model, *rows.versus])) or ["model"]
    scores = {"total_ll": -5.0, "total_ll_se": 0.1, "item_ll": -2.0, "category_ll": -3.0, "squared_error": 0.9}
    fit = [{"model": name, "split": "test", "purchases": 50, "predicted_over_actual": 0.97, **scores} for name in names]
    tables = {"fit.csv": fit, "fit_differences.csv": rows.assign(measure="total_ll")}
    part(folder, "evaluation", tables, split="test", panel=panel)


def placebo(folder, p_values, panel=PANEL):
    """`p_values` has the first test's by category. The other three pass, unless that one could not be run."""
    rows = [
        {"category": category, "test": test, "p_value": 0.5 if n and not np.isnan(p) else p}
        for category, p in p_values.items()
        for n, test in enumerate(["forward_one", "forward_all", "backward_one", "backward_all"])
    ]
    table = pd.DataFrame(rows).assign(coefficient=0.1, real_price_coefficient=-1.0)
    table = table.assign(failed=table.p_value < 0.01, note=np.where(table.p_value.isna(), "no quiet week", ""))
    part(folder, "placebo", {"placebo.csv": table}, placebo={"level": 0.01}, panel={"fingerprint": panel})


def elasticities(folder, own, name="model", preset="default", panel=PANEL):
    """`own` has item_id, category and elasticity, and any other column that matters."""
    usual = {"lower": np.nan, "upper": np.nan, "units": 9.0, "purchase_rate": 0.01, "diversion_outside": 0.5}
    own = pd.DataFrame(usual | {"borrowed": False, "pooled": False} | dict(own))
    categories = own.groupby("category", as_index=False)[["elasticity", "purchase_rate"]].mean()
    summary = [{"median": own.elasticity.median(), "sd_of_mean": np.nan, "mean_of_sd": 0.2, "items": len(own)}]
    tables = {"own.parquet": own, "categories.parquet": categories, "summary.csv": summary}
    facts = {"model": name, "model_id": name, "preset": preset, "panel": panel, "intervals": {"level": 0.95}}
    part(folder, "elasticities", tables, **facts)


def target(folder, held_out=None, no_coupon=90.0, sources=("product table",)):
    """`held_out` is the gain over one price and its standard error. The gain over the other price is always clear."""
    predicted = pd.DataFrame({"strategy": ["individual", "demographic", "behavioural"], "gain": [0.25, 0.04, np.nan]})
    predicted = predicted.assign(model="model", profit=125.0, uniform_profit=100.0, no_coupon_profit=no_coupon)
    seen = pd.DataFrame([held_out] if held_out else [], columns=["gain_over_one_price", "gain_over_one_price_se"])
    seen = seen.assign(
        model="model", items=3, profit_at_assigned=3.0, profit_at_other=1.0, gain=2.0, standard_error=0.1
    )
    tables = {"predicted_gains.csv": predicted, "held_out_gains.csv": seen, "costs.csv": {"cost_source": sources}}
    facts = {"models": ["model"], "truth": "model", "panel": PANEL, "target": {"discount": 0.2, "share": 0.4}}
    part(folder, "target", tables, **facts, notes=[])


def words(page):
    """What a page says, in its text and its alt texts."""
    source = re.sub(r"<style>.*?</style>", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    alts = re.findall(r'aria-label="([^"]*)"', source)
    return " ".join(html.unescape(" ".join([re.sub(r"<[^>]*>", " ", source), *alts])).split())
