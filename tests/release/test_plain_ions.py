"""An m/z that gave an ion's image in any release, without options, still gives it."""

import pytest

from tests.release import plain_ions, records

RECORDED = records.read("plain_ions.json")


def test_every_case_is_recorded():
    assert records.names(RECORDED) == plain_ions.CASES.keys()


@pytest.mark.filterwarnings("ignore::msifs.MsifsWarning")
@pytest.mark.parametrize("name", plain_ions.CASES)
def test_it_is_still_given(name, request, tmp_path):
    case, releases = plain_ions.CASES[name], records.of_case(RECORDED, name).values()
    path = request.getfixturevalue("data") / case.source if case.real else case.source(tmp_path)
    found = plain_ions.measure(case, path, tmp_path)
    for recorded in releases:
        for mz, own in recorded.items():
            assert found[mz]["signal"] == pytest.approx(own["signal"], rel=1e-3)
    promised = set().union(*map(plain_ions.given, releases))
    assert promised and promised <= plain_ions.given(found), found
