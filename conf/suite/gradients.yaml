name: gradients
dtype: float32
particles: 100
threshold: 0.5

# A row may have its own `runs`, `batch` and `use`.
runs: 512  # independent filters on the same observations
batch: 128  # how many of them share a backward pass
use: [short, long]

# Observations of x′ = F x + N(0, Q), y = x + N(0, R) are made with the values under `truth`. The
# gradient is taken at those under `at`.
series:
  short:
    steps: 100
    missing: [40, 41, 42, 43, 80, 81, 82, 83]
    truth: {F: 0.7, Q: 0.5, R: 0.1}
    at: {F: 0.3, Q: 1.0, R: 0.3}
  long:
    steps: 400
    missing: []
    truth: {F: 0.95, Q: 0.1, R: 1.0}
    at: {F: 0.9, Q: 0.2, R: 1.2}

# Costs are relative to this method, with the row's number of particles.
baseline: &filter
  _target_: torchda.ParticleFilter
  particles: ${suite.particles}
  threshold: ${suite.threshold}

# A `target` is the greatest relative bias of any component of the gradient. Such a row's mean
# likelihood must also be within this many standard errors of the exact one.
standard_errors: 3

rows:
  no_resampling:
    method: {<<: *filter, threshold: 0.0}
  multinomial:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.Multinomial}}
  systematic:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.Systematic}}
  stratified:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.Stratified}}
  residual:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.Residual}}
  soft:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.Soft}}
  stop_gradient:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.StopGradient}}
  pathwise:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.StopGradient, pathwise: true}}
  marginal:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.MarginalStopGradient}}
  transport:
    runs: 128
    method: {<<: *filter, resampler: {_target_: torchda.resampling.OptimalTransport}}
  transport_unrestored:
    runs: 128
    method: {<<: *filter, resampler: {_target_: torchda.resampling.OptimalTransport, restore: false}}
  kernel:
    method: {<<: *filter, resampler: {_target_: torchda.resampling.KernelMixture}}
  score_bootstrap: &score
    use: [short]
    runs: 2048
    target: 0.03
    method: &stop_gradient
      <<: *filter
      particles: 1000
      resampler: {_target_: torchda.resampling.StopGradient}
  score_guided:
    <<: *score
    method: {<<: *stop_gradient, proposal: {_target_: torchda.OptimalProposal}}
