# @package _global_
# Every fourth variable of Lorenz-96, every 0.15 (Bach et al., arXiv:2504.17836). The default.
defaults:
  - override /model: lorenz96
  - override /observation: sparse
