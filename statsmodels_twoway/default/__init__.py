"""What only the default estimator needs. It extends the paper, and rests on simulation alone."""
