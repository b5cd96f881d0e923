"""Quotation marks that a converter left in free text."""

import pytest

import msifs
from msifs.readers.imzml import document
from tests import oracles
from tests.writers import samples


@pytest.mark.parametrize("text", ['slide "A" 2', '5" wafer', '"A"', 'H&E "left" <1', 'a " b " c', 'Bob\'s "x"'])
@pytest.mark.parametrize("quote", "\"'")
def test_they_are_read_with_a_warning(tmp_path, monkeypatch, text, quote):
    monkeypatch.setattr(document, "_FAST_FROM_BYTES", 0)
    text = text.replace('"', quote)
    note = f'<userParam value={quote}{text}{quote} name="note"/>'
    path, truth = samples.processed(tmp_path, instrument=note, edit=lambda xml: xml.replace("<scan>", f"<scan>{note}"))
    oracles.assert_spectra(dataset := msifs.open(path, bins=5), truth)
    assert dataset.metadata["instrument"] == {"note": text} and "plain text" in oracles.said(dataset)


@pytest.mark.parametrize("new", ['x" value="4"1"', 'x" value="4', 'x"value="4"', 'x" value=4"', 'x" value"4"'])
def test_damage_is_still_refused(tmp_path, new):
    path, _ = samples.processed(tmp_path, edit=lambda xml: xml.replace('x" value="4"', new, 1))
    with pytest.raises(msifs.SourceError):
        msifs.open(path)
