import json

import pytest
from frozen.grid import IN_TESTS, STORED, distance, numbers


@pytest.mark.parametrize(("where", "name"), IN_TESTS)
def test_the_numbers_have_not_moved(where, name):
    stored = json.loads(STORED.read_text())[f"{where}: {name}"]
    is_iterative = where == "holes" or name in ("absorb", "policy")
    assert distance(numbers(where, name), stored) < (1e-3 if is_iterative else 1e-5)
