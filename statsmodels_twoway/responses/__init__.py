"""Responses over time under an unknown g. An extension, supported by simulation only."""
