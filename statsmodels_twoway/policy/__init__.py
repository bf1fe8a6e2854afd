"""Treatment effects by imputation, on plain arrays. An extension, supported by simulation only."""
