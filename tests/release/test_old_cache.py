"""A cache folder that a release filled changes no value, whether it is used or made again."""

import json
import os
import shutil

import numpy as np
import pytest

from tests.release import old_cache, records

CACHES = records.paths("cache.zip")
pytestmark = pytest.mark.skipif(os.name == "nt" or not old_cache.HERE.is_dir(), reason=f"there is no {old_cache.HERE}")


@pytest.mark.parametrize("release", CACHES)
def test_values_are_right_with_it(release, tmp_path, monkeypatch):
    old_cache.unpack(CACHES[release], tmp_path)
    without = old_cache.automatic(tmp_path)
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(tmp_path / "cache"))
    for name, values in old_cache.automatic(tmp_path).items():
        # Another processor filled it, whose logarithms may differ in the last bit.
        np.testing.assert_allclose(values, without[name], 1e-7, err_msg=name)
    records.assert_kept(old_cache.stated(tmp_path), json.loads((tmp_path / "stated.json").read_text()), release)


def test_a_cache_that_was_moved_in_this_way_is_met(tmp_path, cache, monkeypatch):
    """Else the test above could not fail. This cache is today's, as a release's may rightly be passed over."""
    first, second = tmp_path / "first", tmp_path / "second"
    for folder in first, second:
        old_cache.unpack(next(iter(CACHES.values())), folder)
    right = old_cache.stated(first)
    old_cache.spoil(shutil.copytree(cache, second / "moved"))
    monkeypatch.setenv("MSIFS_CACHE_DIR", str(second / "moved"))
    wrong = {path for path, digest in old_cache.stated(second).items() if digest != right[path]}
    assert wrong >= {f"{name}/mean" for name in old_cache.SOURCES}
