# @package _global_
# A learned proposal with 32 particles against the tuned bootstrap filter with 256. Lorenz-63 has
# process noise, and x and z are observed five times more precisely than that.
defaults:
  - override /model: lorenz63
  - override /method: particle
  - override /proposal: network

model: {steps: 5}
process_std: 1.0
observation: {indices: [0, 2], std: 0.2}

# Jitter would only blur a good proposal's particles.
method: {particles: 32, threshold: 0.5, jitter: 0.0}
tuning:
  particles: 256
  threshold: [0.02, 0.1, 1.0]
  jitter: [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.5, 5.0]
data: {burn_in: 10, test_cycles: 1000}
