defaults:
  - _self_
  - suite: accuracy
  - override hydra/job_logging: disabled

rows: null  # names or patterns, such as rows=[letkf,etkf] or rows='l96_*'; null runs them all
seed: 0
torch_threads: null  # null leaves PyTorch its default
strict: false  # true: exit with status 1 unless every row ran and passed

hydra:
  run:
    dir: outputs/benchmarks/${run_name:}
  sweep:
    dir: outputs/benchmarks/${run_name:}
  job:
    chdir: false
