name: speed
cycles: 1000
warmup_cycles: 50
repeats: 3
dtype: float32
compile: false
device: cpu  # of torchda's side in the twin experiments, such as cuda

peers_dir: null  # null is .peers/ at the top of the project
peers:
  dapper:
    requirements: [dapper==1.8.1]
    python_version: "3.12"
    python: null  # the interpreter to build the environment with; null searches for one
    batched: false  # it runs one experiment at a time, so one timing serves every batch size
  cuthbert:
    requirements: [cuthbert==0.1.1, cuthbertlib==0.1.1]
    python_version: null
    python: null
    batched: true
    # On matrices this small, BLAS threads only compete with XLA's and slow cuthbert down.
    environment: {OPENBLAS_NUM_THREADS: 1}
  dynamax:
    requirements: [dynamax==1.0.3, jax==0.10.2, jaxlib==0.10.2]
    batched: true
    environment:
      OPENBLAS_NUM_THREADS: 1  # as for cuthbert
      GLIBC_TUNABLES: glibc.malloc.hugetlb=1  # huge pages for its results, as NumPy gives the others
  statsmodels:
    requirements: [statsmodels==0.15.0]
    batched: false
    environment: {OPENBLAS_NUM_THREADS: 1}
  ies:
    requirements: [iterative_ensemble_smoother==1.2.0]
    python_version: null
    python: null
    batched: false
  pydpf:
    # It is pure Python, so it can run on the very PyTorch that torchda runs on. The others are
    # what it imports beyond torchda's own dependencies.
    requirements:
      [pydpf==1.2.3, joblib==1.6.0, cloudpickle==3.1.3, polars==2.1.0, polars-runtime-32==2.1.0]
    shares_packages: true
    batched: true

# A target is the least ratio of the peer's time to torchda's. The peers' options point at the
# method's, so that an override changes the work on both sides. A row may have its own `cycles`,
# `dtype`, `compile` and `interval`.
rows:
  letkf: &letkf
    setup: l96_standard
    method:
      _target_: torchda.LETKF
      members: 10
      inflation: 1.04
      rotate: false
      localization: {_target_: torchda.GaspariCohn, half_width: 7.28}
    peer: dapper
    peer_method: LETKF
    peer_options:
      N: ${..method.members}
      infl: ${..method.inflation}
      rot: ${..method.rotate}
      half_width: ${..method.localization.half_width}
    batches:
      - {size: 256, target: 100}
      - {size: 1, target: 5}
  etkf: &etkf
    setup: l96_standard
    method: {_target_: torchda.ETKF, members: 24, inflation: 1.013, rotate: false}
    peer: dapper
    peer_method: EnKF
    peer_options:
      upd_a: Sqrt
      N: ${..method.members}
      infl: ${..method.inflation}
      rot: ${..method.rotate}
    batches:
      - {size: 256, target: 15}
      - {size: 1, target: null}
  enkf: &enkf
    setup: l96_standard
    method: {_target_: torchda.EnKF, members: 40, inflation: 1.06}
    peer: cuthbert
    peer_method: EnKF
    peer_options:
      inflation: ${..method.inflation}
    batches:
      - {size: 64, target: 1}
      - {size: 1, target: null}
  ienks: &ienks
    setup: l96_standard
    cycles: 450  # each of them costs some 40 forecasts
    method:
      _target_: torchda.IEnKS
      members: 20
      lag: 4
      iterations: 10
      inflation: 1.02
      rotate: false
      tolerance: 0.0
    peer: dapper
    peer_method: iEnKS
    peer_options:
      upd_a: Sqrt
      N: ${..method.members}
      Lag: ${..method.lag}
      nIter: ${..method.iterations}
      infl: ${..method.inflation}
      rot: ${..method.rotate}
      wtol: 0  # neither side stops early
    batches:
      - {size: 64, target: 15}
      - {size: 1, target: null}
  pf_lorenz: &pf_lorenz
    setup: l63_standard
    cycles: 300
    method: {_target_: torchda.ParticleFilter, particles: 800, threshold: 0.2, jitter: 0.9}
    peer: dapper
    peer_method: PartFilt
    peer_options:
      N: ${..method.particles}
      NER: ${..method.threshold}
      reg: ${..method.jitter}
    batches:
      - {size: 64, target: 3}
      - {size: 1, target: null}
  compiled_letkf:
    <<: *letkf
    compile: true
    batches:
      - {size: 256, target: 250}
      - {size: 1, target: 30}
  compiled_etkf:
    <<: *etkf
    compile: true
    batches:
      - {size: 256, target: 30}
      - {size: 1, target: 3}
  compiled_enkf:
    <<: *enkf
    compile: true
    batches:
      - {size: 64, target: 2}
      - {size: 1, target: 1}
  compiled_ienks:
    <<: *ienks
    compile: true
    batches:
      - {size: 64, target: 30}
      - {size: 1, target: 5}
  compiled_pf_lorenz:
    <<: *pf_lorenz
    compile: true
    batches:
      - {size: 64, target: 10}
      - {size: 1, target: 5}
  # pydpf's filters resample in every cycle, as a threshold of 1 does. Each row is timed forward,
  # then forward and backward.
  pf_systematic: &differentiable
    setup: autoregression
    model: {F: 0.7, Q: 0.5, R: 1.0}
    dim: 4
    cycles: 100
    peer: pydpf
    batches:
      - {size: 64, target: 1}
      - {size: 1, target: null}
    method:
      _target_: torchda.ParticleFilter
      particles: 1000
      threshold: 1.0
      resampler: {_target_: torchda.resampling.Systematic}
    peer_options:
      particles: ${..method.particles}
      filter: StraightThroughDPF
  pf_multinomial:
    <<: *differentiable
    method:
      _target_: torchda.ParticleFilter
      particles: 1000
      threshold: 1.0
      resampler: {_target_: torchda.resampling.Multinomial}
    peer_options:
      particles: ${..method.particles}
      filter: StraightThroughDPF
      multinomial: true
  pf_soft:
    <<: *differentiable
    method:
      _target_: torchda.ParticleFilter
      particles: 1000
      threshold: 1.0
      resampler: {_target_: torchda.resampling.Soft, alpha: 0.5}
    peer_options:
      particles: ${..method.particles}
      filter: SoftDPF
      softness: ${..method.resampler.alpha}
  pf_stop_gradient:
    <<: *differentiable
    method:
      _target_: torchda.ParticleFilter
      particles: 1000
      threshold: 1.0
      resampler: {_target_: torchda.resampling.StopGradient}
    peer_options:
      particles: ${..method.particles}
      filter: StopGradientDPF
  pf_marginal:
    <<: *differentiable
    cycles: 50
    method:
      _target_: torchda.ParticleFilter
      particles: 100
      threshold: 1.0
      resampler: {_target_: torchda.resampling.MarginalStopGradient}
    peer_options:
      particles: ${..method.particles}
      filter: MarginalStopGradientDPF
  pf_kernel:
    <<: *differentiable
    cycles: 50
    method:
      _target_: torchda.ParticleFilter
      particles: 100
      threshold: 1.0
      resampler: {_target_: torchda.resampling.KernelMixture, std: 0.18}
    peer_options:
      particles: ${..method.particles}
      filter: KernelDPF
      std: ${..method.resampler.std}
  pf_kernel_adaptive:  # pydpf has no such kernel, and keeps its fixed one
    <<: *differentiable
    cycles: 50
    batches:
      - {size: 64, target: null}
    method:
      _target_: torchda.ParticleFilter
      particles: 100
      threshold: 1.0
      resampler: {_target_: torchda.resampling.KernelMixture, bandwidth: 0.5}
    peer_options:
      particles: ${..method.particles}
      filter: KernelDPF
      std: 0.18  # bandwidth × N^(−1/8) × the steady analysis spread, 0.642
  pf_transport:
    <<: *differentiable
    dim: 1  # with more, pydpf would scale all variables by the widest
    cycles: 15
    method:
      _target_: torchda.ParticleFilter
      particles: 100
      threshold: 1.0
      resampler: {_target_: torchda.resampling.OptimalTransport, epsilon: 0.13, restore: false}
    peer_options:
      particles: ${..method.particles}
      filter: OptimalTransportDPF
      # pydpf scales both clouds by the forecast spread, and torchda one by the analysis spread.
      regularisation: 0.1  # epsilon × the steady ratio of those spreads, 0.766
  # `missing` is the share of y's entries that are gaps, the same ones in every experiment.
  kalman_small_dynamax: &kalman
    setup: linear_gaussian
    dim: 4
    observations: 2
    missing: 0.0
    method: {_target_: torchda.KalmanFilter}
    peer: dynamax
    peer_options: {}
    batches:
      - {size: 256, target: 1}
      - {size: 1, target: null}
  kalman_small_statsmodels:
    <<: *kalman
    peer: statsmodels
  kalman_large_dynamax: &kalman_large
    <<: *kalman
    dim: 40
    observations: 20
  kalman_large_statsmodels:
    <<: *kalman_large
    peer: statsmodels
  kalman_gaps_statsmodels:  # dynamax takes no gaps
    <<: *kalman
    missing: 0.1
    peer: statsmodels
  esmda_float32: &esmda
    setup: linear_inverse
    dtype: float32
    parameters: 1000000
    members: 100
    observations: 10000
    method: {_target_: torchda.ESMDA, steps: 1}
    peer: ies
    peer_options:
      alpha: ${..method.steps}
    target: 1
    memory_target: 3  # torchda's greatest peak, in ensembles, the input included
  esmda_float64:
    <<: *esmda
    dtype: float64
