"""What the field's programs need of imzML and OME-TIFF. scripts/other_readers.py runs the larger ones."""

import errno
import hashlib
import mmap
import os
import re
import subprocess
import sys
import uuid

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pyimzml.ImzMLParser import ImzMLParser

import msifs
from tests.outlets.test_http import CUBE, HEIGHTS, write
from tests.writers import imzml, ions, samples

# In a process of its own, as it may crash.
M2AIA = """
import sys, m2aia, numpy
reader = m2aia.ImzMLReader(sys.argv[1], pooling="Sum")
numpy.savez(sys.argv[2], image=reader.GetArray(478.3292, 0.01)[0], spacing=reader.GetSpacing())
"""
OPENMS = """
import sys, numpy, pyopenms
pyopenms.ImzMLFile().load(sys.argv[1], found := pyopenms.MSImagingExperiment())
numpy.save(sys.argv[2], [each.get_peaks()[1] for each in found.getMSExperiment()])
"""


def test_the_ibd_opens_as_cardinal_opens_it_and_stays_as_it_is(tmp_path, mount, libfuse):
    path = write(tmp_path / "a.imzML")
    point, store = mount(path, "--as", "imzml"), mount(path)
    before = (binary := point / "a.ibd").read_bytes()
    with binary.open("r+b", buffering=0) as file, ImzMLParser(str(point / "a.imzML"), ibd_file=file) as parser:
        assert_array_equal(parser.getspectrum(5)[1], HEIGHTS[5])
        with pytest.raises(OSError), mmap.mmap(file.fileno(), 0) as mapped:
            mapped[0] ^= 1
        changes = [lambda: file.write(b"x"), lambda: file.truncate(0), lambda: binary.open("wb"), binary.unlink]
        changes += [
            (point / "new").touch,
            (point / "new").mkdir,
            lambda: binary.rename(point / "b"),
            lambda: os.utime(binary),
        ]
        for change in [*changes, lambda: binary.chmod(0o777), lambda: (store / "zarr.json").open("r+b")]:
            with pytest.raises(OSError) as refusal:
                change()
            assert refusal.value.errno == errno.EROFS
    assert binary.read_bytes() == before


def test_m2aia_reads_empty_spectra_and_the_pixel_size(tmp_path, mount):
    heights = HEIGHTS * (np.arange(len(HEIGHTS)) % 9 > 0)[:, None]
    point = mount(imzml.write(tmp_path / "a.imzML", ions.centroids(ions.SPECIES[:3], heights)), "--as", "imzml")
    subprocess.run([sys.executable, "-c", M2AIA, point / "a.imzML", tmp_path / "out.npz"], check=True)
    with np.load(tmp_path / "out.npz") as found:
        assert_array_equal(found["image"].ravel(), heights[:, 1])
        assert_allclose(found["spacing"][:2], [0.02, 0.03])


def test_openms_reads_a_mount(tmp_path, mount):
    point = mount(write(tmp_path / "a.imzML"), "--as", "imzml")
    subprocess.run([sys.executable, "-c", OPENMS, point / "a.imzML", tmp_path / "out.npy"], check=True)
    assert_array_equal(np.load(tmp_path / "out.npy"), HEIGHTS)


def test_an_export_meets_the_mapping_rules(tmp_path):
    source = msifs.open(samples.tsf(tmp_path)[0])
    text = (path := source.export(tmp_path / "out.imzML")).read_text()
    binary = path.with_suffix(".ibd").read_bytes()

    def values(*accessions):
        return re.findall(rf'accession="(?:{"|".join(accessions)})" name="[^"]*" value="([^"]*)"', text)

    assert values("IMS:1000091") == [hashlib.sha1(binary).hexdigest().upper()]
    (identity,) = map(uuid.UUID, values("IMS:1000080"))
    assert identity.version == 4 and identity.bytes == binary[:16]
    assert values("MS:1000129", "MS:1000130") == values("MS:1000122") == [""]
    assert len(values("IMS:1000401", "IMS:1000413", "IMS:1000480", "IMS:1000491")) == 4
    again = msifs.open(path)
    assert again.verify() == "sha1 verified" and again.metadata["polarity"] == source.metadata["polarity"]
    assert again.metadata["pixel_size_um"] == source.metadata["pixel_size_um"]


def test_events_are_profiles_and_peaks_all_gives_centroids(tmp_path):
    counts = ions.tdf(tmp_path / "a.d", [(500.0, 20, 400), (760.585, 30, 300)])
    with pytest.warns(msifs.MsifsWarning, match="--peaks all gives centroids"):
        raw = msifs.open(tmp_path / "a.d").export(tmp_path / "raw.imzML")
    with ImzMLParser(str(raw)) as parser:
        assert parser.spectrum_mode == "profile" == msifs.open(tmp_path / "a.d").metadata["spectrum_type"]
    with ImzMLParser(str(msifs.open(tmp_path / "a.d", peaks="all").export(tmp_path / "peaks.imzML"))) as parser:
        mz, intensity = parser.getspectrum(9)
        assert parser.spectrum_mode == "centroid"
    assert_allclose([intensity[np.abs(mz / each - 1) < 3e-6].sum() for each in (500, 760.585)], counts[9], 0.02)


def test_ome_xml_is_utf_8_without_character_references(tmp_path):
    (tmp_path / "list.csv").write_text(f"mz,name\n{ions.SPECIES[0]},α-größe\n", "utf-8")
    dataset = msifs.open(write(tmp_path / "a.imzML"), targets=tmp_path / "list.csv")
    dataset.save_image(tmp_path / "one.tif", ions.SPECIES[0])
    for path in tmp_path / "one.tif", dataset.export(tmp_path / "all.ome.tif"):
        assert 'Unit="µm"'.encode() in path.read_bytes() and b"&#" not in path.read_bytes().partition(b"</OME>")[0]
        assert_array_equal(tifffile.imread(path), CUBE[0])
    assert "α-größe".encode() in path.read_bytes()
