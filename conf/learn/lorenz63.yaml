model:
  sigma: {start: 7.0, lower: 0}
  rho: {start: 22.0, lower: 0}
  beta: {start: 3.5, lower: 0}
# A wide start lets the filter keep track while its model is still wrong.
process_std: {start: 4.0, lower: 0}
