name: scale

# Rows are as in toolbox.yaml. A growth is the cost over that of a tenth as many unknowns.
rows:
  plane:
    case: {_target_: plane.analysis, unknowns: 1000000, repeats: 3}
    figures:
      seconds: {}
      teraflops_of_gemm: {at_most: 3}  # that the machine does in the same time, in float32
      peak_gib: {at_most: 2, each: true}  # of the whole process
      time_growth: {at_most: 12}
      memory_growth: {at_most: 12}
      error: {at_most: 0.001, each: true}  # of a member, at sampled points; the spread is 1
  turbulence:
    case:
      _target_: turbulence.tracking
      overrides: [experiment=turbulence]  # of scripts/train.py
      runs_dir: null  # as in learned.yaml
      free_runs: 4
    figures:
      lyapunov_exponent: {at_least: 0.1}
      climate_rmse: {}
      free_run_rmse: {}
      tuned_inside_grid: {at_least: 1}
      baseline_rmse: {}
      baseline_over_climate: {at_most: 0.33}
      baseline_over_free_run: {at_most: 0.33}
      rmse: {}
      gain: {}
      gain_standard_error: {}  # of the paired differences
      gain_in_standard_errors: {at_least: 2}
      diverged: {at_most: 0}
  ranks:
    case: {_target_: ranks.memory, unknowns: 1000000, rows: 2}
    figures:  # a peak is above the interpreter's own memory
      ensemble_gib: {}
      plain_gib: {}
      one_rank_gib: {}
      each_of_two_gib: {}
      over_plain: {at_most: 0.6, each: true}
      over_one_rank: {at_most: 0.6, each: true}
      difference: {at_most: 0.001}  # of any member from plain assimilate's; the spread is 1
  training:
    case: {_target_: training.compiling, overrides: [], windows: 100}  # of scripts/train.py
    figures:  # a pair is uncompiled, then compiled
      rmse: {at_most: 1.55, each: true}
      uncompiled_seconds: {}
      compiled_seconds: {}  # without those of compiling
      compile_seconds: {}
      compiled_over_uncompiled: {at_most: 0.5}
      forward_ms: {}
      step_ms: {}
      step_over_forward: {at_most: 4, each: true}
