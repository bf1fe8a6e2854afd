"""Saved files name `restore` by this module, so it must stay importable from here."""

from ..output.saving import FORMAT_VERSION, restore

__all__ = ["FORMAT_VERSION", "restore"]
