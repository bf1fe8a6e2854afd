"""From arrays to estimates: the orthogonal routine, the comparators, and covariances."""
