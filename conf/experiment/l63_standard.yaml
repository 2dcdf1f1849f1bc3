# @package _global_
# All of Lorenz-63, every 0.25 with R = 2 I (Sakov, Oliver & Bertino, 2012).
defaults:
  - override /model: lorenz63
  - override /method: etkf

method: {members: 10, rotate: true}
observation: {std: 1.4142135623730951}
data: {initial_std: 1.4142135623730951, burn_in: 64, test_cycles: 1000}
