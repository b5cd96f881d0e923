"""With explicit options, every value has the bits that it had in the release."""

import pytest

from tests.release import cases, records

RECORDED = records.read("values.json")


def test_every_case_is_recorded():
    assert records.names(RECORDED) == cases.CASES.keys()


@pytest.mark.parametrize("index", ["never", "always"])
@pytest.mark.parametrize("name", cases.CASES)
def test_values_are_those_of_the_release(name, index, written, request, tmp_path, cache):
    case = cases.CASES[name]
    path = case.real_path(request.getfixturevalue("data"), tmp_path) if case.real else written(case.source)
    if index == "never":
        values = cases.without_index(case, path, tmp_path)
    else:
        values = cases.with_index(case, path, tmp_path, cache)
    for release, recorded in records.of_case(RECORDED, name).items():
        assert cases.digests(values) == recorded, release
