import functools

import pytest


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Gives a writer's dataset, which is written once."""
    return functools.cache(lambda writer: writer(tmp_path_factory.mktemp(writer.__name__)))
