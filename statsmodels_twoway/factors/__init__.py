"""Factor models on plain arrays: rank rules, least squares, and the completion of holes."""
