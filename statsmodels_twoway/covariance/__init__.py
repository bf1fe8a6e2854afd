"""Covariances of the coefficients: sandwiches, their small-sample allowances, and resampling."""
