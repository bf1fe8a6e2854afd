import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import statsmodels_twoway
from statsmodels_twoway import datasets

LAYERS = [
    *("simulation", "formula", "datasets", "report", "policy", "models", "results", "panel"),
    *("covariance", "smoothers", "proxies", "moment", "linalg"),
]


def python(*arguments, cwd):
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, check=True
    )


def test_imports_point_down_and_the_numerical_layers_know_no_frames():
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
                elif level == 0 and depth >= LAYERS.index("covariance"):
                    assert tops <= {
                        "numpy",
                        "scipy",
                        "joblib",
                        "linearmodels",
                        "threadpoolctl",
                        *sys.stdlib_module_names,
                    }, path


def test_no_module_imports_itself_by_way_of_others():
    root, graph = Path(statsmodels_twoway.__file__).parent, {}
    for path in root.rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in node.names:
                    choices = base / f"{name.name}.py", base / name.name / "__init__.py"
                    choices += base.with_suffix(".py"), base / "__init__.py"
                    graph[path].add(next(choice for choice in choices if choice.exists()))
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_loads_nothing_optional(tmp_path):
    loaded = python("-c", "import sys, statsmodels_twoway; print(*sys.modules)", cwd=tmp_path)
    assert not {"linearmodels", "matplotlib", "dask"} & set(loaded.stdout.split())


def test_the_example_prints_a_summary_and_a_comparison(tmp_path):
    run = python("-m", "statsmodels_twoway", cwd=tmp_path)
    assert run.stdout.index("Estimation Summary") < run.stdout.index("Model Comparison")
    readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    assert readme.split("```text\n")[1].split("```")[0] in run.stdout
    assert not run.stderr


def test_penn_world_table():
    balanced, whole = datasets.load_pwt(), datasets.load_pwt(balanced=False)
    assert balanced["rgdpna"].unstack().shape == (104, 48)
    assert balanced[["rgdpna", "rnna", "emp"]].notna().all().all()
    assert whole.loc[balanced.index].equals(balanced)
    assert whole.index.get_level_values("year").min() == 1950
