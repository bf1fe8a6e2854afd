import ast
import subprocess
import sys
from pathlib import Path

import statsmodels_twoway
from statsmodels_twoway import datasets

LAYERS = [
    *("simulation", "formula", "report", "datasets", "models", "results", "panel"),
    *("estimation", "proxies", "smoothers", "factors"),
]


def python(*arguments, cwd):
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, check=True
    )


def test_imports_point_down_and_the_numerical_layers_know_only_numpy_and_scipy():
    root = Path(statsmodels_twoway.__file__).parent
    for depth, layer in enumerate(LAYERS):
        for path in (root / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if not isinstance(node, ast.Import | ast.ImportFrom):
                    continue
                names = [getattr(node, "module", None) or alias.name for alias in node.names]
                tops = {name.partition(".")[0] for name in names}
                level = getattr(node, "level", 0)
                if level == 2:
                    assert not tops & set(LAYERS[:depth]), path
                elif level == 0 and depth >= LAYERS.index("estimation"):
                    assert tops <= {"numpy", "scipy", *sys.stdlib_module_names}, path


def test_importing_loads_nothing_optional(tmp_path):
    loaded = python("-c", "import sys, statsmodels_twoway; print(*sys.modules)", cwd=tmp_path)
    assert not {"linearmodels", "matplotlib", "joblib", "tqdm", "dask"} & set(loaded.stdout.split())


def test_the_example_prints_a_summary_and_a_comparison(tmp_path):
    text = python("-m", "statsmodels_twoway", cwd=tmp_path).stdout
    assert text.index("Estimation Summary") < text.index("Model Comparison")


def test_penn_world_table():
    balanced, whole = datasets.load_pwt(), datasets.load_pwt(balanced=False)
    assert balanced["rgdpna"].unstack().shape == (104, 48)
    assert balanced[["rgdpna", "rnna", "emp"]].notna().all().all()
    assert whole.loc[balanced.index].equals(balanced)
    assert whole.index.get_level_values("year").min() == 1950
