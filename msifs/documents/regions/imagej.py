"""ImageJ's .roi files, and the .zip of its ROI Manager."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from msifs.base.errors import SourceError, reading
from msifs.documents.regions.place import CIRCLE_SEGMENTS, Place, by_name, valid


def read(path: Path) -> Place:
    import zipfile

    from roifile import ImagejRoi

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                listed = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
                files = {name: archive.read(name) for name in listed if name.lower().endswith(".roi")}
        else:
            with reading(path):
                files = {path.name: path.read_bytes()}
        rois = [(Path(name).stem, ImagejRoi.frombytes(data)) for name, data in files.items()]
        areas = [(roi.name or name, area) for name, roi in rois if (area := _area(roi)) is not None and area.area > 0]
    except Exception as error:  # a damaged file fails in many ways
        raise SourceError(f"{path}: is no file of ImageJ's regions that can be read: {error}") from None
    if not areas:
        raise SourceError(f"{path}: holds no ImageJ region with an area")
    first, unions = by_name([name for name, _ in areas], np.array([area for _, area in areas], object))
    unused = f"{len(rois) - len(areas):,} points or lines in {path.name} enclose nothing, and are not used"
    names, warnings = [areas[at][0] for at in first], [unused] * (len(areas) < len(rois))
    return Place(str(path), names, unions, is_file=True, drawn_in="ImageJ", warnings=warnings)


def _area(roi: Any) -> Any:
    import shapely
    from roifile import ROI_TYPE
    from shapely import affinity

    if roi.composite:  # a hole is a path of its own
        paths = [shapely.Polygon(each) for each in roi.coordinates(multi=True) if len(each) > 2]
        return reduce(shapely.symmetric_difference, valid(paths), shapely.Polygon())
    if roi.roitype in (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED):
        return valid([shapely.Polygon(corners)])[0] if len(corners := roi.coordinates()) > 2 else None
    left, top, width, height = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    if roi.subpixelrect:
        left, top, width, height = roi.xd, roi.yd, roi.widthd, roi.heightd
    if roi.roitype == ROI_TYPE.OVAL:
        circle = shapely.Point(left + width / 2, top + height / 2).buffer(0.5, quad_segs=4 * CIRCLE_SEGMENTS)
        return affinity.scale(circle, width, height)
    if roi.roitype != ROI_TYPE.RECT or roi.text:
        return None
    radius = 0.499 * min(roi.rounded_rect_arc_size, width, height)
    return shapely.box(left, top, left + width, top + height).buffer(-radius).buffer(radius)
