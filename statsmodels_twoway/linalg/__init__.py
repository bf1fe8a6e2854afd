"""Linear algebra on grids, and threads. Every device for speed is here, behind a plain function."""
