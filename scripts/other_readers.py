"""Read what msifs writes with programs that take long to install, and compare the values.

python -m scripts.other_readers PATH/TO/bioformats_package.jar

It needs Java, and R with MALDIquantForeign (Debian's r-cran-maldiquantforeign).
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import msifs
from tests.writers import imzml, ions

HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(ions.PLACES), 3)).astype(float)
NAMES = "α-größe", 'a "b" & <c>', "PC 34:1"
MALDIQUANT = """
globalCallingHandlers(warning = function(w) if (grepl("checksum", w$message) && grepl("mounted", commandArgs(TRUE)[1]))
    invokeRestart("muffleWarning") else stop(w$message))
for (each in MALDIquantForeign::importImzMl(commandArgs(TRUE)[1], centroided = TRUE, verbose = FALSE))
    cat(each@metaData$imaging$pos, each@metaData$imaging$pixelSize, each@intensity, "\\n")
"""
BIOFORMATS = """
import java.nio.*;
import loci.formats.*;

class Read {
    public static void main(String[] files) throws Exception {
        loci.common.DebugTools.setRootLevel("OFF");
        var out = new java.io.PrintStream(System.out, true, "UTF-8");
        var reader = new ImageReader();
        var metadata = MetadataTools.createOMEXMLMetadata();
        reader.setMetadataStore(metadata);
        reader.setId(files[0]);
        out.println(reader.getFormat() + " " + reader.getSizeT() + " " + metadata.getPixelsPhysicalSizeY(0).value());
        for (int c = 0; c < reader.getSizeC(); c++) {
            var values = ByteBuffer.wrap(reader.openBytes(c)).order(ByteOrder.LITTLE_ENDIAN).asFloatBuffer();
            out.print(metadata.getChannelName(0, c) + "\\t");
            while (values.hasRemaining()) out.print(values.get() + " ");
            out.println();
        }
    }
}
"""


def printed(*command):
    return subprocess.check_output(list(map(str, command)), encoding="utf-8").splitlines()


def maldiquant(path):
    rows = np.loadtxt(printed("Rscript", "-e", MALDIQUANT.strip(), path))
    assert np.array_equal(rows[:, :2] - 1, ions.PLACES) and (rows[:, 2:4] == (20, 30)).all()
    assert np.array_equal(rows[:, 4:], HEIGHTS)
    print(f"MALDIquantForeign reads {path.name}")


def bioformats(jar, program, path, names):
    head, *channels = printed("java", "-cp", jar, program, path)
    found, values = zip(*(line.split("\t") for line in channels), strict=True)
    assert (head, found) == ("OME-TIFF 1 30.0", names), (head, found)
    assert np.array_equal(np.loadtxt(values, ndmin=2).T, HEIGHTS[:, : len(names)])
    print(f"Bio-Formats reads {path.name}")


def main(jar):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = imzml.write(folder / "data/mounted.imzML", ions.centroids(ions.SPECIES[:3], HEIGHTS))
        (program := folder / "Read.java").write_text(BIOFORMATS)
        rows = "".join(f"{mz}\t{name}\n" for mz, name in zip(ions.SPECIES, NAMES, strict=False))
        (folder / "list.tsv").write_text(f"mz\tname\n{rows}", "utf-8")
        with msifs.open(source) as dataset, msifs.open(source, targets=folder / "list.tsv") as listed:
            maldiquant(dataset.export(folder / "exported.imzML"))
            with dataset.mount(folder / "pair", format="imzml") as point:
                maldiquant(point / source.name)
            bioformats(jar, program, listed.export(folder / "exported.ome.tif"), NAMES)
            with dataset.mount(folder / "store.zarr") as point:
                bioformats(jar, program, point / "query/311.1687.tif", ("311.1687",))


if __name__ == "__main__":
    main(*sys.argv[1:])
