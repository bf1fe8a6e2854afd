"""Factor models on plain arrays: SVD, rank rules, projections and least squares."""
