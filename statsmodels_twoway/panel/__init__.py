"""From frames and formulas to checked arrays on a grid, and back to the user's rows."""
