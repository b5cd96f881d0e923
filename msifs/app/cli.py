"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import io
import json
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import msifs
from msifs.app import console
from msifs.app.usage import RANGE, Commands, dataset_options
from msifs.base import progress, system
from msifs.base.errors import MsifsError, OptionError
from msifs.base.options import Options, format_size
from msifs.base.remote import local_path

if TYPE_CHECKING:
    from msifs.samples.sections import Sections

_PATH = click.Path(path_type=Path, readable=False)
_source = click.argument("source", callback=lambda _, __, text: local_path(text))
_format = click.option(
    "--as",
    "format",
    type=click.Choice(["zarr", "imzml"], case_sensitive=False),
    default="zarr",
    help="imzml shows NAME.imzML and NAME.ibd, for programs that read imzML. Default: zarr.",
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
_as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@contextmanager
def _opened(source: Path, options: dict[str, Any]) -> Iterator["msifs.Dataset"]:
    with progress.shown(in_logs=True), msifs.open(source, **options) as dataset:
        yield dataset


@contextmanager
def _sections(source: Path, options: dict[str, Any], only_one: bool = False) -> Iterator[tuple["Sections", Any]]:
    """With the Dataset or the Study that is their front. Prints the warnings afterwards."""
    from msifs.samples.sections import Sections

    with progress.shown(in_logs=True), closing(Sections.at(source, Options.of(options), only_one)) as sections:
        yield sections, msifs.Study(sections) if sections.is_study else msifs.Dataset(*sections.handles.values())
        console.all_warnings(sections)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(msifs.__version__, prog_name="msifs")
def main() -> None:
    """Use mass spectrometry imaging data as a SpatialData/Zarr store, without converting it."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every terminal has µ, √ or a file's name
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.simplefilter("ignore", msifs.MsifsWarning)  # each command prints them with the others
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin while we start


@main.command()
@_source
@click.argument("mountpoint", type=click.Path(readable=False), required=False)
@click.option("-f", "--foreground", is_flag=True, help="Stay here, and unmount on Ctrl-C.")
@click.option("--allow-other", is_flag=True, help="Let other users read the mount.")
@click.option(
    "--via",
    type=click.Choice(["fuse", "rclone"]),
    help="What makes the mount. Default: FUSE, or rclone where that is missing, as on Windows.",
)
@_format
@dataset_options
def mount(
    source: Path,
    mountpoint: str | None,
    foreground: bool,
    allow_other: bool,
    via: str | None,
    format: str,
    **options: Any,
) -> None:
    """Show a dataset, or a folder of them, as a store at MOUNTPOINT (default: NAME.zarr)."""
    from msifs.outlets.fuse import launch

    request = launch.Request(
        os.path.abspath(source), mountpoint, Options.of(options).given(), allow_other, format=format, via=via
    )
    if not foreground:
        return console.mounted(launch.start(request, in_logs=True))
    import logging

    from msifs.outlets.fuse.server import Server

    with progress.shown(in_logs=True):
        server = Server(request, lambda message: console.mounted(message["ready"]))
    errors = logging.StreamHandler()
    errors.setLevel(logging.WARNING)
    logging.getLogger("msifs").addHandler(errors)
    server.run()
    os._exit(0)  # threads may still be in a pass that nobody waits for


@main.command()
@_source
@click.option("--port", type=int, default=0, metavar="N", help="Default: any that is free.")
@click.option(
    "--host", default="127.0.0.1", metavar="H", help="0.0.0.0 lets other computers in. Default: only this one."
)
@_format
@dataset_options
def serve(source: Path, port: int, host: str, format: str, **options: Any) -> None:
    """Serve a dataset, or a folder of them, over HTTP, with a page to look at it. Ctrl-C ends it."""
    import threading

    from msifs.base.budget import Budget
    from msifs.outlets.hosting import Hosted, store_name
    from msifs.outlets.http.listening import serving
    from msifs.readers.detect import find_all

    settings, found, stop = Options.of(options), find_all(source), threading.Event()
    with progress.shown(in_logs=True):
        hosted = Hosted.at(os.path.abspath(source), found, settings, format, Budget(settings.memory_bytes))
    with serving(hosted, store_name(source, found, format), host, port) as address:
        for number in system.STOP_SIGNALS:
            signal.signal(number, lambda *_: stop.set())
        console.serving(hosted.summary, *address)
        threading.Thread(target=hosted.warm_up, args=(stop,), daemon=True).start()
        console.follow(hosted.status, stop)
    os._exit(0)  # threads may still be in a pass that nobody waits for


@main.command()
@click.argument("mountpoint")
@click.option("--force", is_flag=True, help="Unmount even while it is in use.")
def unmount(mountpoint: str, force: bool) -> None:
    """End a mount, or clear a dead one."""
    from msifs.outlets.fuse import mounts

    mounts.unmount(mountpoint, force)


@main.command()
@_as_json
def status(as_json: bool) -> None:
    """List the mounts, with their progress, caches and last errors."""
    from msifs.outlets.fuse import mounts

    states = [mounts.status(point) for point in mounts.points()]
    if as_json:
        return click.echo(json.dumps(states, indent=2))
    for state in states:
        console.status(state)
    if not states:
        click.echo("Nothing is mounted.")


@main.command()
@_source
@_as_json
@click.option("-v", "--verbose", is_flag=True, help="Add the instrument's settings, and all else that the file states.")
@click.option("--verify", is_flag=True, help="Check the checksum of an imzML's binary file.")
@click.option("--csv", type=_PATH, metavar="FILE", help="Write each pixel's attributes (obs) to this file.")
@_overwrite
@dataset_options
def info(
    source: Path, as_json: bool, verbose: bool, verify: bool, csv: Path | None, overwrite: bool, **options: Any
) -> None:
    """Describe a dataset, a folder of them, a mount or a copy."""
    from msifs.documents.written_stores import report_of
    from msifs.outlets.fuse import mounts
    from msifs.readers.detect import find_all

    if report := report_of(source):
        if csv or verify or Options.of(options).given():
            raise OptionError(f"{source}: is a store, so options do not apply; its source is {report['source']}")
        is_mount = any(mounts.normal(source).is_relative_to(point) for point in mounts.points())
        report["store"] = "a mount" if is_mount else "a copy"
    elif stores := [each for each in sorted(source.glob("*.zarr")) if mounts.normal(source) in mounts.points()]:
        names = [each.name for each in stores]
        return click.echo(json.dumps({"datasets": names}) if as_json else f"A mounted study of {', '.join(names)}")
    elif not (as_json or verbose or verify or csv) and len(find_all(source)) > 1:
        with progress.shown(in_logs=True), msifs.open_study(source, **options) as study:
            return console.study(study)
    else:
        with _opened(source, options) as dataset:
            if csv:
                dataset.save_obs(csv, overwrite=overwrite)
            report = dataset.metadata | ({"checksum": dataset.verify()} if verify else {})
    if as_json:
        return click.echo(json.dumps(report, indent=2))
    click.echo(report["source"])
    console.describe_data(report, report["options"], report)
    if "options" in report["axis"]:
        console.field("same bins", f"another dataset gets these bins with {report['axis']['options']}")
    rest = {name: value for name, value in report.items() if name not in console.SUMMARIZED}
    for name, value in rest.items():
        if verbose or name in ("store", "checksum"):
            console.details(name.replace("_", " "), value)
    if not verbose:
        click.echo("--verbose adds the instrument's settings.")


@main.command()
@_source
@click.argument("out", type=_PATH)
@_overwrite
@click.option("--ions", is_flag=True, help="Write images/ions even where it is vastly larger than the data.")
@click.option("--shapes", is_flag=True, help="Add a polygon for each pixel.")
@dataset_options
def materialize(source: Path, out: Path, overwrite: bool, ions: bool, shapes: bool, **options: Any) -> None:
    """Write a dataset as a real, compressed store."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the unfinished copy is removed
    with _opened(source, options) as dataset:
        path = dataset.materialize(out, overwrite=overwrite, ions=ions, shapes=shapes)
    report = json.loads((path / "zarr.json").read_bytes())["attributes"]["msifs"]
    click.echo(f"Wrote {path} ({format_size(sum(file.stat().st_size for file in path.rglob('*') if file.is_file()))})")
    console.describe_data(report["metadata"], report["options"], report)
    click.echo(f"Open it with: spatialdata.read_zarr({str(path)!r})")


@main.command()
@_source
@click.argument("mz")
@click.argument("out", type=_PATH)
@click.option("--da", type=float, metavar="DA", help="Half-width of the window, in place of --ppm.")
@_overwrite
@dataset_options
def image(source: Path, mz: str, out: Path, da: float | None, overwrite: bool, **options: Any) -> None:
    """Save an ion's image as .png or .tif, without a mount. MZ is an m/z, a target's name, or a formula with adduct."""
    from msifs.ions.ion import where_found
    from msifs.outlets import saving

    with _sections(source, options, only_one=True) as (sections, _):
        (ions,) = (layout.ions for layout in sections.values())
        window = saving.picture(ions, ions.asked(mz, options["ppm"], da), out, overwrite)
        click.echo(f"Wrote {out}: m/z {window.low:.4f} to {window.high:.4f}, {where_found(window)}".removesuffix(", "))


@main.command()
@_source
@click.argument("out", type=_PATH)
@click.option("--frames", type=int, nargs=2, metavar="FIRST LAST", help="Keep these frame ids, of any MS level.")
@click.option("--pixel", type=int, nargs=2, multiple=True, metavar="X Y", help="Keep this pixel. May be repeated.")
@click.option("--isolation", **RANGE, help="Keep quadrupole windows that touch this m/z range.")
@click.option("--mz", **RANGE, help="Keep this m/z range.")
@click.option("--intensity", **RANGE, help="Keep this intensity range.")
@click.option("--columns", metavar="A,B", help="Write only these columns.")
@_overwrite
@dataset_options
def points(
    source: Path,
    out: Path,
    frames: Any,
    pixel: Any,
    isolation: Any,
    mz: Any,
    intensity: Any,
    columns: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Write a timsTOF TDF run's raw detector events as .csv or .parquet."""
    if frames and frames[0] > frames[1]:
        raise OptionError(f"--frames {frames[0]} {frames[1]} is no range: give the lower number first")
    chosen = {"frames": frames and range(frames[0], frames[1] + 1), "pixels": pixel or None, "isolation": isolation}
    chosen |= {"mz": mz or options["mz_range"], "intensity": intensity, "columns": columns and columns.split(",")}
    with _sections(source, options, only_one=True) as (_, dataset):
        click.echo(f"Wrote {out}: {dataset.save_points(out, overwrite=overwrite, **chosen):,} events")


@main.command()
@_source
@click.argument("out", type=_PATH)
@_overwrite
@dataset_options
def peaks(source: Path, out: Path, overwrite: bool, **options: Any) -> None:
    """Write the peaks of a dataset, or of a folder of them, as a .csv that --targets takes."""
    with _sections(source, options) as (_, data):
        count = data.save_peaks(out, overwrite=overwrite)
        click.echo(f"Wrote {out}: {count:,} peaks")


@main.command()
@_source
@click.argument("out", type=_PATH)
@_overwrite
@dataset_options
def export(source: Path, out: Path, overwrite: bool, **options: Any) -> None:
    """Write a file for another tool: .imzML, .h5ad, .csv, .parquet, .ome.tif, .mgf or .hdf."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the unfinished file is removed
    with _sections(source, options) as (_, data):
        click.echo(f"Wrote {data.export(out, overwrite=overwrite)}")


@main.command()
@_source
@click.argument("ions", metavar="[MZ]...", nargs=-1)
@click.argument("out", type=_PATH)
@click.option("--da", type=float, metavar="DA", help="Half-width of the windows, in place of --ppm.")
@click.option("--name", "names", multiple=True, metavar="TEXT", help="A title, once for each MZ.")
@click.option("--overlay", is_flag=True, help="Show up to three ions in one picture, each in a colour.")
@click.option("--photo", is_flag=True, help="Put the image of --optical, or the slide's photograph, beneath.")
@click.option("--clip", type=float, default=99, metavar="PERCENT", help="Where the colours end. Default: 99.")
@click.option("--cmap", default="viridis", metavar="NAME", help="A matplotlib colour map. Default: viridis.")
@click.option("--columns", type=int, metavar="N", help="Pictures in a row.")
@click.option("--by", metavar="COLUMN", help="A row for each group in this column of --sheet. Default: group.")
@click.option("--limits", **RANGE, help="Where the colours start and end, in place of --clip.")
@click.option("--outlines", is_flag=True, help="Draw the regions' outlines.")
@click.option("--width", type=float, metavar="MM", help="Of the figure. Default: for a study, at most a page's 180.")
@_overwrite
@dataset_options
def plot(
    source: Path, ions: tuple[str, ...], out: Path, names: tuple[str, ...], overwrite: bool, **options: Any
) -> None:
    """Draw ions, by m/z, a target's name or formula, of a dataset or a folder of them, as .png, .tif, .svg or .pdf."""
    from msifs.outlets import saving

    style = {
        name: options.pop(name)
        for name in ("da", "overlay", "photo", "clip", "cmap", "columns", "by", "limits", "outlines", "width")
    }
    with _sections(source, options) as (sections, data):
        saving.figure(sections.sources, lambda: data.plot(ions or None, names=names or None, **style), out, overwrite)
        click.echo(f"Wrote {out}")


@main.command()
@_source
@click.argument("out", type=_PATH)
@_overwrite
@dataset_options
def report(source: Path, out: Path, overwrite: bool, **options: Any) -> None:
    """Write an .html page that shows whether a run, or each in a folder, is any good."""
    with _sections(source, options) as (_, data):
        data.save_report(out, overwrite=overwrite)
        click.echo(f"Wrote {out}")


@main.command()
@_source
@click.argument("image", type=_PATH)
@click.argument("out", type=_PATH)
@click.option("--landmarks", type=_PATH, metavar="CSV", help="Pairs of points: image_x, image_y, and x, y in µm.")
@click.option("--image-pixel-size", type=float, metavar="UM", help="Default: what the image states, or else any.")
@_overwrite
@dataset_options
def register(
    source: Path,
    image: Path,
    out: Path,
    landmarks: Path | None,
    image_pixel_size: float | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Lay a stained image on a dataset. Writes OUT.json for --optical, and OUT.png to check it by eye."""
    from msifs.outlets import saving
    from msifs.outlets.copy.destination import check_file

    saving.kind_of(out := out.expanduser(), "json")
    picture = out.with_suffix(".png")
    picture = out.with_name(f"{out.stem}-check.png") if picture.resolve() == image.resolve() else picture
    for path in (out, picture):
        check_file(path, overwrite)
    with _sections(source, options, only_one=True) as (sections, dataset):
        found = dataset.register(image, landmarks, image_pixel_size)
        saving.figure([*sections.sources, image], found.plot, picture, overwrite)
        for number, residual in enumerate(found.residuals, 1):
            console.field(f"landmark {number}", f"missed by {residual:.3g}")
        if not found.confident:
            way_on = "check the landmarks" if landmarks else "if it is this section, give --landmarks"
            raise MsifsError(
                f"{image}: is not registered, as {found.verdict}. {picture} shows the best guess; {way_on}"
            )
        click.echo(f"Wrote {found.save(out, overwrite=overwrite)}: {found.verdict}. Check it in {picture}")


@main.command()
@_source
@click.argument("out", type=_PATH)
@click.option(
    "--by", nargs=3, required=True, metavar="COLUMN FIRST SECOND", help="A column of --sheet, and two groups."
)
@click.option("--subject", metavar="COLUMN", help="Its samples are averaged, or paired if they are in both groups.")
@click.option("--block", metavar="COLUMN", help="A batch, such as the slide or the day.")
@click.option("--all-pixels", is_flag=True, help="Count the matrix beside the tissue too.")
@_overwrite
@dataset_options
def compare(
    source: Path,
    out: Path,
    by: tuple[str, str, str],
    subject: str | None,
    block: str | None,
    all_pixels: bool,
    overwrite: bool,
    **options: Any,
) -> None:
    """Find the ions that differ between two groups of a study's samples. Writes a .csv table or an .html page."""
    from msifs.outlets import saving
    from msifs.outlets.figures.comparison_page import page
    from msifs.samples.groups import Comparison, Question
    from msifs.samples.sections import Sections

    is_table = saving.kind_of(out, "csv", "html", "htm") == "csv"
    asked = Question(*by, subject, block, not all_pixels, options.pop("region"))
    with progress.shown(in_logs=True), closing(Sections.of_study(source, Options.of(options))) as sections:
        with saving.new_file(sections.sources, out, overwrite) as partial:
            found = Comparison(sections, asked)
            saving.write_table(found.table, partial) if is_table else partial.write_text(page(found), "utf-8")
        click.echo(f"Wrote {out}: {(found.table['q'] < 0.05).sum():,} of {len(found.table):,} ions differ at q < 0.05")
        console.field("method", found.method)
        console.all_warnings(sections)


@main.command()
@_source
@click.argument("out", type=_PATH)
@click.option("--database", default="lipids", metavar="FILE", help="Names and formulas. Default: the built-in lipids.")
@click.option("--fdr", type=float, default=0.1, metavar="SHARE", help="The false discovery rate. Default: 0.1.")
@click.option("--resolution", type=float, metavar="R", help="The resolving power at m/z 400. Default: from the data.")
@_overwrite
@dataset_options
def annotate(
    source: Path, out: Path, database: str, fdr: float, resolution: float | None, overwrite: bool, **options: Any
) -> None:
    """Name the peaks of a dataset or a folder of them, as a .csv for --targets. --adduct sets the adducts."""
    from msifs.outlets import saving

    adducts = options["adduct"] if options["targets"] else options.pop("adduct")
    with _sections(source, options) as (sections, data):
        count = saving.peaks(
            [*sections.sources, Path(database)],
            lambda: data.annotate(database, adducts, fdr, resolution=resolution),
            out,
            overwrite,
        )
        click.echo(f"Wrote {out}: {count:,} ions")
        for name, handle in sections.handles.items():
            own = [text for text in handle.notes.report()["assumptions"] if "for names" in text]
            console.notes({"assumptions": [f"{name}: " * sections.is_study + text for text in own]})


@main.command()
@click.option("--clear", is_flag=True, help="Empty it. What a mount needs is worked out again.")
def cache(clear: bool) -> None:
    """Show what the cache folder holds. MSIFS_CACHE_DIR moves it, and MSIFS_CACHE_LIMIT caps it."""
    from msifs.base import cache

    if clear:
        click.echo(f"Freed {format_size(cache.clear())}")
    sizes: dict[str, int] = {}
    for entry in cache.usage():
        sizes[entry.source] = sizes.get(entry.source, 0) + entry.size
    click.echo(f"{cache.folder()}: {format_size(sum(sizes.values()))} of up to {format_size(cache.limit())}")
    for source, size in sizes.items():
        console.field(format_size(size), source)


@main.command()
@click.argument("folder", metavar="[DIR]", type=_PATH, default="msifs-demo")
@click.option("--keep", is_flag=True, help="Leave it mounted.")
def demo(folder: Path, keep: bool) -> None:
    """Write a synthetic tissue, mount it, read it with spatialdata, and save a picture."""
    from msifs.app import demo

    demo.run(folder.absolute(), keep)


@main.command()
@_source
@dataset_options
def view(source: Path, **options: Any) -> None:
    """Browse a dataset, a mount or a materialized store in napari."""
    from importlib.util import find_spec

    if not (find_spec("napari") and find_spec("pyqtgraph")):
        raise MsifsError(
            "`msifs view` needs napari: install msifs with its extra 'napari', as in pip install '.[napari]'"
        )
    if not system.has_display():
        raise MsifsError("`msifs view` needs a display; `msifs image` saves a picture without one")
    from msifs.app.napari.widget import view

    view(source, Options.of(options).given())
