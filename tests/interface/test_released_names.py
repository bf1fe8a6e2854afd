"""Every name and argument of a release is still there."""

import json
import runpy
from pathlib import Path

SURFACE = runpy.run_path(str(Path(__file__).parent / "surface.py"))


def test_no_released_name_or_argument_is_lost():
    now = SURFACE["surface"]()
    for name, released in json.loads(SURFACE["RECORD"].read_text()).items():
        assert name in now, f"{name} is gone"
        positional = [argument for argument in released if argument[0] != "*"]
        assert now[name][: len(positional)] == positional, name
        assert {a.lstrip("*") for a in released} <= {a.lstrip("*") for a in now[name]}, name
