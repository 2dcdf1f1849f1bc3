"""Methods whose belief is a mean and a covariance."""
