"""The three model classes, and the presets."""
