# An online shop with a long tail: up to a million items, most of them bought a handful of times.
# These are the settings that `nf-spark simulate` writes for a large shop. Point the paths at your own files.
version: 1

transactions:
  path: lines.csv
  columns: {household_id: household_id, time: time, item_id: item_id, zone: zone, quantity: quantity, amount: amount}

products:
  path: products.csv
  columns: {item_id: item_id, category: category, class: class, cost: cost}

households:
  path: households.csv
  features: [income]

stockouts:
  path: stockouts.csv
  columns: {item_id: item_id, zone: zone, start: start, end: end}

# Give a price list if you can. A rare item's sales say little about its price on other days, and without a list it is
# not on offer until its first sale. One row for each change is enough.
price_list:
  path: prices.csv
  columns: {item_id: item_id, zone: zone, date: date, price: price}

panel:
  # Keep every customer, however seldom or often they order.
  min_trips: 1
  max_trips: null
  # Keep the tail: every item with a training purchase, even if months pass between its sales.
  min_item_purchases: 1
  retire_after_days: null
  # The paper's rules pick categories for a study. Here all are wanted, and a rule that is off takes no time.
  category_rules:
    # The simulator's marker of a trip. List shipping, fees and gift cards here.
    exclude: [bag]
    max_multi_item_share: 1
    max_multi_top_item_share: 1
    max_price_correlation: 1
    min_items_with_price_change: 0
    min_price_change_week_share: 0
    drop_seasonal_share: 0

# Sampling needs no settings: train and evaluate choose it from the panel's size, and say so.
model:
  # A handful of purchases cannot place an item in the usual 40 dimensions. This halves the items' memory.
  item: {factors: 14, slope_factors: 4}
  category: {factors: 12}

train:
  # With millions of purchases the validation score has little noise, so one check without progress is a plateau.
  check_every: 2
  patience: 1
  # A budget of time. Training on to the plateau takes longer and scores better: see docs/performance.md.
  max_passes: 20

# The steps that are off go through every category's items. Run them on their own, for the categories that you need.
run:
  baselines: [counting]
  placebo: false
  elasticities: false
  target: false

tracking:
  # Do not copy a model of this size into MLflow's store.
  log_model: false
