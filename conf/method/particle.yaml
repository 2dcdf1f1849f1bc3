# @package _global_
defaults:
  - override /inflation: none
  - override /localization: none
  - override /resampler: systematic
  - override /proposal: bootstrap

method:
  _target_: torchda.ParticleFilter
  particles: 128
  resampler: ${resampler}
  proposal: ${proposal}
  threshold: ${tuned.threshold}
  jitter: ${tuned.jitter}

# The baseline is the bootstrap filter with systematic resampling.
tuning:
  particles: null  # the baseline's, if not the method's
  threshold: [0.1, 0.3, 0.6, 1.0]
  jitter: [0.0, 0.25, 0.5, 1.0, 1.5, 2.4, 3.5]

tuned: {threshold: null, jitter: null}
