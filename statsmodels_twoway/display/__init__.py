"""Tables and plots of any fit."""
