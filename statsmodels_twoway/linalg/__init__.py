"""Linear algebra on grids: decompositions, holes, dummies and the factor model."""
