import os

os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from helpers import MODELS, make_panel
from hypothesis import settings

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def data():
    return make_panel()


@pytest.fixture
def holey():
    return make_panel(holes=0.2)


@pytest.fixture(params=MODELS)
def model(request):
    """The from_formula of each model class in turn."""
    return MODELS[request.param]
