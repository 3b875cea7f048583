"""Print the tables of docs/comparison.md, from the folder that `nf-spark evaluate` wrote."""

import sys
from pathlib import Path

import pandas as pd


def show(title: str, columns: dict[str, pd.Series], order: pd.Index) -> None:
    print(f"\n{title}\n\n| Model | {' | '.join(columns)} |\n| --- |{' ---: |' * len(columns)}")
    for model, row in pd.DataFrame(columns).reindex(order).fillna("").iterrows():
        print(f"| `{model}` | {' | '.join(row)} |")


def digits(values: pd.Series, places: int, errors: pd.Series | None = None) -> pd.Series:
    text = values.dropna().map(f"{{:.{places}f}}".format)
    return text if errors is None else text + " (" + digits(errors, places) + ")"


def main(folder: Path) -> None:
    """Differences are from the first model that was evaluated."""

    def read(name: str, *index: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv").set_index(list(index)).sort_index()

    fit, first = read("fit", "split", "model"), pd.read_csv(folder / "fit.csv").model[0]
    order, ranks = fit.total_ll["test"].sort_values(ascending=False).index, read("ranks", "model")
    gaps = read("fit_differences", "model", "measure", "versus").loc[first, "total_ll"]
    columns = {f"Log L, {split}": digits(fit.total_ll[split], 4) for split in ("train", "test")}
    columns[f"Behind `{first}`"] = digits(gaps.difference, 4, gaps.standard_error)
    columns |= {f"Sq. error, {split}": digits(fit.squared_error[split], 4) for split in ("train", "test")}
    show("Predictive fit", columns, order)

    measures = {"log L": "log_likelihood", "sq. error": "squared_error"}
    columns = {f"Mean rank, {label}": digits(ranks[f"{name}_rank"], 2) for label, name in measures.items()}
    columns |= {f"Wins, {label}": digits(100 * ranks[f"{name}_wins"], 0) + "%" for label, name in measures.items()}
    show("Fit by category", columns, order)

    columns = {}
    for label, name in (("Items", "item_popularity"), ("Households", "household_frequency")):
        table = read(f"fit_by_{name}", "decile", "model").log_likelihood
        columns |= {f"{label}, {decile}": digits(table[decile], 3) for decile in (1, 5, 10)}
    show("Fit by decile", columns, order)

    keys = "event", "level", "items"
    events, gaps = read("counterfactuals", *keys, "model"), read("counterfactual_differences", "model", *keys, "versus")
    for event in ("all", "own_price", "cross_price", "out_of_stock"):
        columns = {}
        for level, places in (("individual", 5), ("aggregate", 3)):
            for items in ("popular", "less_common"):
                own, rest = events.loc[event, level, items].loc[[first]], gaps.loc[first, event, level, items]
                if own.observations.item():
                    cells = digits(own.log_likelihood, places, own.standard_error)
                    name = f"{level.title()}, {items.replace('_', ' ')}"
                    columns[name] = pd.concat([cells, digits(-rest.difference, places, rest.standard_error)])
        if columns:
            show(f"Event {event}: the score of {first}, and each other model's less that", columns, order)

    spread, never = read("personalisation", "level", "model"), read("never_buyers", "level", "decile", "model")
    levels = "item", "category"
    columns = {f"Variation, {level}": digits(spread.coefficient_of_variation[level], 2) for level in levels}
    columns |= {f"Slope, {level}": digits(spread.slope[level], 2, spread.slope_se[level]) for level in levels}
    show("Personalisation", columns, order)
    rate = 1000 * never.purchase_rate
    show("Never-buyers", {f"{one.title()}, {n}": digits(rate[one, n], 2) for one in levels for n in (1, 5, 10)}, order)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
