# The defaults are the sparse Lorenz-96 experiment. Later entries override earlier ones.
defaults:
  - _self_
  - trainer: default
  - inflation: network
  - localization: signed
  - adaptive_taper: none
  - correction: none
  - resampler: null
  - proposal: null
  - method: letkf
  - observation: sparse
  - reading: default
  - data: twin
  - model: lorenz96
  - surrogate: null
  - learn: none
  - experiment: null
  - debug: null
  - override hydra/job_logging: plain

seed: 0
dtype: float32
ckpt_path: null  # a last.ckpt to resume from
weights: null  # a checkpoint whose method the run starts from; trainer.max_epochs=0 only tests it
checkpoint_dir: checkpoints  # each run makes a folder of its own in here
# What is tuned and trained on: rmse, crps, energy, likelihood, pointwise or trajectory.
loss: null  # rmse, but pointwise on a file of observations
estimate: filtered  # or smoothed: what a smoother is tuned, trained and scored on
pictures_every: 3  # epochs
report_crps: false  # in the test, under any loss; crps and energy always do
checkpoint_every: null  # cycles that the backward pass recomputes at a time, for long windows
compile: false  # run the cycles of the training steps through torch.compile
patience: 20  # steps in a row that may be skipped, as not finite, before the run stops
max_memory: null  # GiB that the run may be estimated to need; null is the machine's
select_untrained: true  # if no epoch does better on the validation data

process_std: 0.0  # additive model noise, in a simulated truth and in the filter
process_interval: null  # if given, process_std is that over so much time, and grows as its root
constraints: null  # a list of _target_s, such as torchda.Bounds
geometry: null  # a _target_, for a model that implies none

# With a file of observations under data.path.
state: {names: null, units: null}  # a column measures the variable of its name
grid: null  # the places of the state's variables
train_model: true  # false keeps the model's own nn.Parameters as they start

# With a surrogate, that is the filter's model, and `model` only makes the truth.
surrogate: null
rival: null  # the baseline's model, if not the surrogate's start: +surrogate@rival=NAME
forecast:
  leads: [1, 4, 10, 20]  # cycles
  starts: 8  # in each test experiment
  horizon: 300  # cycles, the longest that a forecast is followed
  threshold: 0.5  # the RMSE that ends its valid time, over the truth's standard deviation
  free_steps: 10000
  lyapunov: null  # the leading exponent, per unit of time; null measures it on `model`

optimizer:
  lr: 0.007  # for the layers of networks
  direct_lr: 0.02  # for constants and taper weights
  muon_lr: null  # if given, Muon trains the hidden layers' matrices, in place of Adam
  decay_steps: 1260
  final: 0.03  # the fraction of the rates that is left after decay_steps

# The classical filter is tuned over this grid, on the first experiments of the validation data.
tuning:
  inflation: [1.0, 1.02, 1.05, 1.08, 1.12, 1.2]
  half_width: [1.5, 2.25, 3, 4, 6, 9, 14]  # null derives a grid from the geometry
  process_std: null  # with a surrogate; null derives a grid from the change in a cycle
  experiments: 32

# The run fills these in, for the learned slots to refer to.
tuned: {inflation: null, half_width: null, std: null}
facts: {location: null, scale: null, obs_scale: null, axes: null, state_dim: null, obs_dim: null,
  locations: null, scales: null, change: null, interval: null}  # this line only with a surrogate

hydra:
  help:
    header: |
      Train a filter. A run tunes a classical filter, learns its inflation, localization, proposal
      or model, and tests both on unseen data.
    template: |
      ${hydra.help.header}
      Usage: torchda train [KEY=VALUE ...]      (in a clone: python scripts/train.py)

      Examples
        torchda train debug=quick
            A trial of a few seconds, on a simulated Lorenz-96.
        torchda train model=lorenz63 method=enkf method.members=20
            Another built-in model and method.
        torchda train model=mine --config-dir conf data.path=obs.csv
            Your model, from conf/model/mine.yaml, on your observations. No truth is needed.
        torchda train model=lorenz63 data.path=obs.csv '+learn.model.rho={start:20,lower:0}'
            Learn a number of the model too.
        torchda train hydra.run.dir=outputs/NAME
            With the settings of a run that was stopped: continue it.

      The scores and pictures go to outputs/NAME, and the trained filter to
      checkpoints/NAME/best.ckpt, for `torchda assimilate` or torchda.load_method.

      Often changed
        data.path            a table (CSV, TSV, xlsx) or NetCDF; without it, a truth is simulated
        data.columns         the observed columns, as in 'data.columns=[x,y]'
        observation.std      the observations' error
        process_std          the model's error in one cycle
        trainer.max_epochs   how long to train
        seed                 fixes the run

      Choices, as in method=etkf
      $APP_CONFIG_GROUPS
      Flags
        --cfg job            print every setting, and run nothing
        --config-dir FOLDER  look for configs there too
        --multirun           one run for each value, as in seed=1,2,3
        --hydra-help         Hydra's other flags

      The manual starts at docs/training.md and docs/training-files.md.
  run:
    dir: outputs/${run_name:}
  sweep:
    dir: outputs/${run_name:}
    subdir: ${hydra.job.num}
  job:
    name: train
    chdir: false
  callbacks:
    keep_earlier_runs:
      _target_: torchda.cli.team.OneFolder
      free: [trainer.enable_progress_bar, max_memory, compile]  # may differ when it is continued
