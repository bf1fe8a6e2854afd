"""The public names and their arguments. Run it at a release, to add the new ones to the record."""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

RECORD = Path(__file__).parent / "released.json"
MODULES = [
    *("", ".report", ".results", ".simulation", ".proxies", ".smoothers", ".formula.api"),
    *(".datasets", ".exceptions"),
]


def arguments(item):
    """List a callable's arguments; those that can only be named start with an asterisk."""
    try:
        parameters = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name for p in named if p.name != "self"]


def surface():
    found = {}
    for path in MODULES:
        module = importlib.import_module(f"statsmodels_twoway{path}")
        own = [name for name, item in vars(module).items() if inspect.isclass(item)]
        for name in getattr(module, "__all__", own):
            item = getattr(module, name)
            found[f"{path}.{name}"] = arguments(item)
            for cls in item.__mro__[::-1] if inspect.isclass(item) else ():
                if not cls.__module__.startswith("statsmodels_twoway"):
                    continue
                fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
                for member in {*vars(cls), *(field.name for field in fields)}:
                    if not member.startswith("_"):
                        found[f"{path}.{name}.{member}"] = arguments(getattr(item, member, None))
    return found


if __name__ == "__main__":
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(surface().items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
