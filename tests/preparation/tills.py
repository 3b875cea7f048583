"""A clean till log, and the faults that tills add to it."""

import numpy as np
import pandas as pd

NAMES = ["household_id", "time", "item_id", "category", "zone", "quantity", "amount"]
COLUMNS = {name: name for name in NAMES}
FIRST_DAY = pd.Timestamp("2024-01-01")


def clean_log(cards=60, walk_ins=15, weeks=12, seed=0):
    """Three categories of three items in two stores, with weekly prices. `shopper` is known even without a card."""
    random = np.random.default_rng(seed)
    shopper, day = np.nonzero(random.random((cards + walk_ins, 7 * weeks)) < 0.3)
    clock = pd.to_timedelta(random.integers(9 * 3600, 19 * 3600, len(day)), "s")
    receipts = pd.DataFrame({"shopper": shopper, "week": day // 7, "zone": np.where(shopper % 2, "1", "2")})
    receipts["time"] = FIRST_DAY + pd.to_timedelta(day, "D") + clock
    receipts["household_id"] = pd.Series(shopper + 100).astype(str).where(shopper < cards)
    receipts["receipt"] = receipts.index.astype(str)
    lines = receipts.merge(pd.DataFrame({"shelf": [0, 1, 2], "category": ["tea", "jam", "oil"]}), how="cross")
    lines = lines[random.random(len(lines)) < 0.6].reset_index(drop=True)
    item = 3 * lines.shelf + random.integers(0, 3, len(lines))
    prices = (np.linspace(2, 6, 9) * random.choice([1, 1, 0.8], (weeks, 9))).round(2)
    lines = lines.assign(item_id=(item + 10).astype(str), quantity=random.choice([1.0, 1, 1, 2], len(lines)))
    return lines.assign(amount=lines.quantity * prices[lines.week, item])[[*NAMES, "receipt", "shopper"]]


def with_voids(lines, count, seed):
    """Mis-scans of any item at any price, and one unit too many on other lines. Each is voided within a minute."""
    random = np.random.default_rng(seed)
    chosen = lines[lines.household_id.notna()].drop_duplicates("receipt").sample(2 * count, random_state=seed)
    wrong, over = chosen[:count], chosen[count:]
    other = lines.sample(count, random_state=seed + 1)
    wrong = wrong.assign(item_id=other.item_id.to_numpy(), category=other.category.to_numpy(), quantity=1.0)
    wrong = wrong.assign(amount=random.choice([0.5, 3.0, 449.0], count))
    unit = over.amount / over.quantity
    voids = pd.concat([wrong.assign(amount=-wrong.amount), over.assign(amount=-unit)]).assign(quantity=-1.0)
    voids["time"] += pd.to_timedelta(random.integers(0, 60, len(voids)), "s")
    over = over.assign(quantity=over.quantity + 1, amount=over.amount + unit)
    return pd.concat([lines.drop(over.index), over, wrong, voids], ignore_index=True)


def with_default_card(lines, card):
    return lines.assign(household_id=lines.household_id.fillna(card))


def with_outliers(lines, count, seed):
    """The decimal point slips on some lines."""
    slip = pd.Series(
        np.random.default_rng(seed).choice([0.01, 100], count), lines.sample(count, random_state=seed).index
    )
    return lines.assign(amount=lines.amount * slip.reindex(lines.index, fill_value=1))


def on_first_lines(lines):
    return lines.assign(household_id=lines.household_id.mask(lines.receipt.duplicated()))


def with_totals(lines):
    return lines.assign(amount=lines.groupby("receipt").amount.transform("sum"))


def without_clock(lines):
    return lines.assign(time=lines.time.dt.normalize())
