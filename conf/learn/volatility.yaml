model:
  mu: {start: 0.5}
  phi: {start: 0.5, lower: -1, upper: 1}
  sigma: {start: 0.8, lower: 0}
