"""The fast path gives what the real parser gives, however the XML is written."""

import random
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msifs.readers.imzml import document
from tests.writers import imzml


def both(path):
    fast, slow = document.parse(path, fast=True), document.parse(path, fast=False)
    assert (fast.count, fast.notes, fast.names, fast.sections) == (slow.count, slow.notes, slow.names, slow.sections)
    np.testing.assert_equal(fast.columns, slow.columns)
    return fast


def restyled(text, seed, vary, comments, line_end):
    """The same document, with other quotes, attribute order, white space and comments."""
    rng = random.Random(seed)

    def tag(match):
        own = rng if rng.random() < vary else random.Random(f"{seed}{match[1]}")
        pairs = re.findall(r'(\S+)="([^"]*)"', match[2])
        own.shuffle(pairs)
        quote, space, equals = own.choice("\"'"), own.choice([" ", "  ", "\n", "\t"]), own.choice(["=", " = "])
        written = "".join(
            f"{space}{key}{equals}{quote}{value.replace(chr(39), '&apos;')}{quote}" for key, value in pairs
        )
        decoy = imzml.cv("IMS:1000050", "position x", 999) + own.choice(["", "</spectrum>", "<spectrumList>"])
        after = f"<!-- {decoy} -->" if comments and own.random() < 0.2 else ""
        return f"<{match[1]}{written}{own.choice(['', ' '])}{match[3]}>{after}"

    return re.sub(r"<(\w+)([^<>]*?)(/?)>", tag, text).replace("\n", line_end)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    vary=st.sampled_from([0, 0.01, 1]),
    comments=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "iso-8859-1", "utf-16"]),
    grouped=st.booleans(),
    piece=st.sampled_from([7000, 1 << 22]),
)
def test_both_paths_agree(tmp_path, monkeypatch, seed, vary, comments, line_end, encoding, grouped, piece):
    monkeypatch.setattr(document, "_PIECE_BYTES", piece)
    spectra = imzml.random_spectra(points=seed % 5, seed=seed)
    path = imzml.write(
        tmp_path / "a.imzML",
        spectra,
        grouped=grouped,
        encoding=encoding,
        edit=lambda text: restyled(text, seed, vary, comments, line_end),
    )
    found = both(path)
    assert found.column("x").tolist() == [each.x for each in spectra]
    if not comments and encoding != "utf-16":
        assert found.fast_count == len(spectra)


@pytest.mark.parametrize("value", ["&#52;", " 4", "4.0", "+4", "0.4e1", "0000000000000000004"])
def test_a_number_in_another_spelling(tmp_path, value):
    path = imzml.write(
        tmp_path / "a.imzML",
        imzml.random_spectra(),
        edit=lambda text: text.replace('x" value="4"', f'x" value="{value}"'),
    )
    assert both(path).column("x").tolist() == [each.x for each in imzml.random_spectra()]


def test_real_exports_stay_on_the_fast_path(data):
    paths = [path for path in (data / "imzml").glob("*/*") if path.suffix.lower() == ".imzml"]
    assert len(paths) >= 17
    for path in paths:
        found = both(path)
        assert found.fast_count == found.count, path


STYLES = {
    "IONTOF": {"encoding": "iso-8859-1", "grouped": False, "edit": lambda text: text.replace("><", ">\r\n<")},
    "SCiLS": {
        "edit": lambda text: re.sub(
            "</scan>", lambda at: f'<userParam name="3DPositionZ" value="{at.start() / 7}"/></scan>', text
        )
    },
    "imzMLConverter": {"content": "", "edit": lambda text: text.replace("<scanList", imzml.PROFILE + "<scanList")},
    "Cardinal": {"edit": lambda text: re.sub(r'(offset" value="\d+)', r"\1e+00", text)},
    "Firefly": {"edit": lambda text: re.sub("<mzML[^>]*>", "<mzML>", text)},
    "timsconvert": {"compressed": imzml.KINDS, "stated_range": True},
}


@pytest.mark.parametrize("writer", STYLES)
def test_written_imitations_stay_on_the_fast_path(tmp_path, writer):
    assert both(imzml.write(tmp_path / "a.imzML", imzml.random_spectra(20, 10), **STYLES[writer])).fast_count == 198
