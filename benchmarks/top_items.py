"""The time of a top 10 for many households of a large shop, and its recall against the exact lists."""

import argparse
import time
from pathlib import Path

import nf_spark as nf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, required=True, help="as benchmarks.ecommerce --out leaves it")
    parser.add_argument("--panel", type=Path, required=True)
    parser.add_argument("--households", type=int, default=10_000)
    parser.add_argument("--exact", type=int, default=300, help="how many of them also get the exact list")
    given, start = parser.parse_args(), time.perf_counter()
    model = nf.load_model(given.model)
    panel = nf.Panel(given.panel)
    ids = panel.household_table(list(panel.shards))["household_id"].to_numpy()[: given.households]
    found, middle = nf.recommend(model, panel, ids), time.perf_counter()
    exact = nf.recommend(model, panel, ids[: given.exact], exact=True)
    recall = len(exact.merge(found, on=["household_id", "item_id"])) / len(exact)
    print(f"{len(ids):,} households and {len(model.items):,} items: {middle - start:.0f} s. Recall: {recall:.2%}")
    print(f"The exact lists of {given.exact:,} took {time.perf_counter() - middle:.0f} s.")


if __name__ == "__main__":
    main()
