"""Treatment effects by imputation. An extension, supported by simulation only."""
