"""Every name, parameter and flag of a release is still there. More may be added."""

import pytest

from tests.release import records, signatures

RECORDED = records.read("signatures.json")


@pytest.mark.parametrize("release", RECORDED)
def test_all_that_a_release_had_is_still_there(release):
    assert signatures.broken(RECORDED[release], signatures.current()) == []


def test_only_optional_additions_pass():
    old = {"f": {"a": "position=0 keyword"}}
    assert signatures.broken(old, {"f": {"a": "position=0 keyword optional", "b": "keyword optional"}, "g": {}}) == []
    assert signatures.broken(old, {"f": {"b": "position=0 keyword", "a": "position=1 keyword"}}) == [
        "f: a has lost position=0",
        "f: b is new and required",
    ]
    assert signatures.broken(old, {}) == ["f is gone"]
