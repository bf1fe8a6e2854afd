"""The linear model with an unknown g: its class, options, checks and results."""
