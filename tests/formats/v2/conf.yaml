version: 1
model:
  preset: default
  item: {factors: 2, slope_factors: 1}
  category: {factors: 2, slope_factors: 1, week_factors: 1}
train: {max_passes: 6}
tracking: {enabled: false}
