defaults:
  - sparse

every: 1
