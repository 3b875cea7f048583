# The paper's full grid: 216 trials of each stage, or fewer on a panel without some kinds of features.
#   nf-spark search --panel PANEL --conf conf/search-paper.yaml --out DIR
version: 1

model:
  preset: paper

search:
  item:
    factors: [20, 40, 80]
    slope_factors: [20, 40, 80]
    household_features: [all, []]
    features: [all, []]
    # The paper has one step size for all parameters.
    learning_rate+household_learning_rate: [0.001, 0.005, 0.01]
    price: [linear, log]
  category:
    factors: [20, 40, 80]
    slope_factors: [20, 40, 80]
    household_features: [all, []]
    features: [all, []]
    learning_rate+household_learning_rate: [0.001, 0.005, 0.01]
    week_factors: [10, 20]
