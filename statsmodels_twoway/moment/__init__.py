"""The one orthogonal routine, sample splits, and the types that it shares with its parts."""
