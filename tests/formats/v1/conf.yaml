version: 1
panel: {shards: 2}
model:
  preset: default
  item: {factors: 2, slope_factors: 1, features: all}
  category: {factors: 2, slope_factors: 1, week_factors: 1, features: all}
train: {max_passes: 15}
tracking: {enabled: false}
search:
  item: {factors: [1, 2]}
