import pytest
from make_reference import discrete, path_errors
from reference import DISCRETE, PATH_ERRORS


@pytest.mark.parametrize("key", DISCRETE, ids="-".join)
def test_the_program_gives_the_stored_values(key):
    (y0, z0), stored = discrete(*key, 8), DISCRETE[key][8]
    assert [y0, *z0] == pytest.approx([stored[0], *stored[1]], rel=2e-7, abs=2e-7)


@pytest.mark.parametrize("name", ["gbm", "kepler"])
def test_and_the_errors_along_paths(name):
    assert path_errors(name, 8) == pytest.approx(PATH_ERRORS[name, 8], rel=0.05)
