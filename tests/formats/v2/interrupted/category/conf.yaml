version: 1
model:
  preset: default
  item: {factors: 2, slope_factors: 1, features: all}
  category: {factors: 2, slope_factors: 1, week_factors: 1, features: all}
train: {max_passes: 36}
tracking: {enabled: false}
