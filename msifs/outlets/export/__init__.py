"""Files for other programs, by suffix. Each is written a part at a time, and appears whole or not at all."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

from msifs.analyses import peak_table
from msifs.base import activity
from msifs.base.errors import OptionError
from msifs.ions.catalogue import Catalogue
from msifs.outlets.export import alphatims, h5ad_csv_parquet, mgf, ome_tiff
from msifs.outlets.saving import new_file, new_files
from msifs.tree.imzml.pair import Pair

_FILES = {".tif": ome_tiff.write, ".tiff": ome_tiff.write, ".mgf": mgf.write, ".hdf": alphatims.write}


def export(ions: Catalogue, path: Path, overwrite: bool) -> None:
    engine, suffix = ions.engine, _suffix(path)
    if suffix == ".imzml":
        return _imzml(ions, path, overwrite)
    if suffix in h5ad_csv_parquet.WRITERS:
        return export_table(engine.sources, lambda: peak_table.streamed(ions), path, overwrite)
    with new_file(engine.sources, path, overwrite) as partial:
        _FILES[suffix](ions, partial)


def export_table(
    sources: Sequence[Path], table: Callable[[], peak_table.PeakTable], path: Path, overwrite: bool
) -> None:
    if (suffix := _suffix(path)) not in h5ad_csv_parquet.WRITERS:
        raise OptionError(f"{path}: a {path.suffix} file holds one dataset; a study fits in .h5ad, .csv or .parquet")
    with new_file(sources, path, overwrite) as partial:
        h5ad_csv_parquet.WRITERS[suffix](table(), partial)


def _suffix(path: Path) -> str:
    if (suffix := path.suffix.lower()) not in (".imzml", *h5ad_csv_parquet.WRITERS, *_FILES):
        advice = "; `msifs materialize` writes Zarr" if suffix == ".zarr" else ""
        raise OptionError(f"{path}: the name must end in .imzML, .h5ad, .csv, .parquet, .ome.tif, .mgf or .hdf{advice}")
    return suffix


def _imzml(ions: Catalogue, path: Path, overwrite: bool) -> None:
    engine = ions.engine
    with new_files(engine.sources, [path, path.with_suffix(".ibd")], overwrite) as (xml, binary):
        pair, checksum = Pair(ions), hashlib.sha1(usedforsecurity=False)
        with activity.Task(f"Writing {path.name}", pair.binary.size()) as task, binary.open("wb") as file:
            for part in pair.binary.parts():
                checksum.update(part)
                task.advance(file.write(part))
        with xml.open("wb") as file:
            file.writelines(pair.xml_with(checksum.hexdigest().upper()).parts())
