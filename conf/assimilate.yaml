# Without data.path, this is a twin experiment on sparse Lorenz-96.
defaults:
  - _self_
  - reading: default
  - inflation: fixed
  - localization: gaspari_cohn
  - adaptive_taper: none
  - correction: none
  - resampler: null
  - proposal: null
  - method: letkf
  - observation: sparse
  - data: null
  - model: lorenz96
  - surrogate: null
  - learn: none
  - experiment: null
  - debug: null
  - override hydra/job_logging: plain

seed: 0
dtype: float64
device: cpu
compile: false  # true runs each cycle through torch.compile, which pays on long runs
checkpoint: null  # a training run's, whose method and system are used
weights: null  # the same, for its method alone
trust: false  # whether a checkpoint may name your own classes, which runs their code
previous: null  # the folder of an earlier run, to go on from with the rows after its last

data:
  separate: false  # true runs the model on each column by itself
  cycles: ${oc.select:data.test_cycles,500}  # this and the next three are for a twin
  spin_up: 100
  initial_std: 1.0
  burn_in: 0

process_std: 0.0  # additive model noise in each row
process_interval: null  # if given, process_std is that over so much time, and grows as its root
constraints: null  # a list of _target_s, such as torchda.Bounds
state: {names: null, units: null}  # of the model's variables
grid: null  # their places: data, {path: FILE.nc}, {lat: [...], lon: [...]} or {x: [...], y: [...]}
geometry: null  # or a _target_, with the observations' places too
surrogate: null

screen: null  # leave out values that are more than so many standard deviations from their forecast
forecast: {steps: 0, interval: null}  # rows after the last; null keeps the pace of the others

format: netcdf  # or csv, or [netcdf,csv]
plots: true
overwrite: false  # whether an earlier run in hydra.run.dir may be replaced
progress: null  # null shows a bar on a terminal
save: {seconds: 10, rows: null}  # how often the run is saved, between stretches of so many rows
max_memory: null  # GiB; null is the machine's

# A setting that is null under `tuned` is chosen from its grid, on so many rows.
tuning:
  rows: 200
  inflation: [1.0, 1.02, 1.05, 1.1, 1.2]
  half_width: [2, 3, 5, 8, 14]
tuned: {inflation: null, half_width: null, std: null}
facts: {location: null, scale: null, obs_scale: null, axes: null, state_dim: null, obs_dim: null}

hydra:
  help:
    template: |
      Estimate a system's state from noisy observations, with uncertainties, pictures and a verdict.

      Start with one of these. Settings are words such as key=value, in any order.

        A series in a table, with no model of your own:
          torchda assimilate experiment=local_level data.path=FILE.csv
        One column with a yearly season, and 30 rows ahead:
          torchda assimilate experiment=seasonal data.path=FILE.csv data.columns=NAME forecast.steps=30
        Your own model, described in conf/model/NAME.yaml:
          torchda assimilate --config-dir conf model=NAME data.path=FILE.csv method=etkf
        A filter that `torchda train` has made:
          torchda assimilate checkpoint=best.ckpt data.path=FILE.csv
        A simulated truth, to try a method:
          torchda assimilate model=lorenz63 method=ienks

      Often wanted:
        data.time=NAME, data.columns=[A,B]   the time and the observed columns
        observation.std=0.5 process_std=0.1  the noise of the sensors, and of your model
        method.members=40                    the size of the ensemble
        format=csv                           a table in place of NetCDF
        hydra.run.dir=FOLDER                 where the outputs go; by default, a new one in outputs/
        previous=FOLDER                      go on from an earlier run, with the file's new rows

      The choices:
      $APP_CONFIG_GROUPS
      --cfg job prints every setting. In a clone, the command is `python scripts/assimilate.py`.
      The manual starts at docs/own-data.md and docs/own-model.md.
  run:
    dir: outputs/${run_name:}
  sweep:
    dir: outputs/${run_name:}
    subdir: ${hydra.job.num}
  job:
    name: assimilate
    chdir: false
  callbacks:
    keep_earlier_runs:
      _target_: torchda.cli.launch.KeepEarlierRuns
      # These may differ when a run is continued.
      free: [format, plots, overwrite, progress, save.seconds, max_memory, forecast.steps,
        forecast.interval, compile]
