# A quick grid around the default preset: 6 trials of the item stage, then 4 of the category stage on the winner.
#   nf-spark search --panel PANEL --conf conf/search.yaml --out DIR
version: 1

search:
  item:
    factors: [10, 40, 80]
    price: [log, linear]
  category:
    factors: [10, 40]
    week_factors: [5, 20]
