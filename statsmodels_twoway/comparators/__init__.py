"""The estimators that the paper's is compared with: interactive and common correlated effects."""
