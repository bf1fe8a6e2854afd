"""How any model is fitted: reading its data, choosing a covariance, and the shared checks."""
