every: 4  # observe the variables 0, every, 2 × every, …
indices: null  # or these
operator: null  # or through this _target_
std: 1.0
