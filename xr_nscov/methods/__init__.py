"""Ways to estimate the covariance."""
