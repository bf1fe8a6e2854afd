import os

os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from helpers import MODELS, make_panel
from hypothesis import settings

from statsmodels_twoway.tuning import TUNING

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def data():
    return make_panel()


@pytest.fixture
def tune(monkeypatch):
    """Change thresholds of `TUNING` for the rest of a test."""

    def change(**values):
        for name, value in values.items():
            assert name in vars(TUNING)
            monkeypatch.setitem(vars(TUNING), name, value)

    return change


@pytest.fixture
def holey():
    return make_panel(holes=0.2)


@pytest.fixture(params=MODELS)
def model(request):
    """The from_formula of each model class in turn."""
    return MODELS[request.param]
