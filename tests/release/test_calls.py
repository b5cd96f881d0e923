"""With stated windows, the whole interface gives what it gave in each release."""

import pytest

from tests.release import calls, public, records

RECORDED = records.read("calls.json")


def test_every_case_is_recorded():
    assert records.names(RECORDED) == calls.CASES.keys()


def test_every_option_of_a_release_has_a_case():
    used = {word for *_, options in calls.OPTIONS.values() for word in public.flags(options)}
    for signatures in records.read("signatures.json").values():
        # This command has the options of `msifs.open`, and no others. One of two opposites is the default.
        assert signatures["msifs view"].keys() - used == {"argument 1", "-h", "--help", "--recalibration"}


@pytest.mark.filterwarnings("ignore::msifs.MsifsWarning")
@pytest.mark.parametrize("name", calls.CASES)
def test_it_gives_what_the_release_gave(name, written, tmp_path):
    found = calls.run(name, written, tmp_path)
    for release, recorded in records.of_case(RECORDED, name).items():
        records.assert_kept(found, recorded, release)


def test_a_mounted_imzml_pair(written, mount):
    name, source, options = calls.MOUNTED
    found = records.flat(calls.read(mount(written(source), "--as", "imzml", *public.flags(options)) / "run.imzML"))
    for release, recorded in records.of_case(RECORDED, name).items():
        records.assert_kept(found, recorded, release)
