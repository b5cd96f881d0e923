"""What the commands print: summaries and states."""

import math
import shutil
import sys
import textwrap
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from msifs.base.activity import Progress
from msifs.base.facts import facts, some
from msifs.base.options import OF_SPEED, as_flags, format_size
from msifs.base.progress import describe

if TYPE_CHECKING:
    from msifs.samples.sections import Sections

# The keys of a dataset's metadata that `describe_data` stands for.
SUMMARIZED = {"format", "shape", "pixels", "origin", "pixel_size_um", "spectrum_type", "polarity", "ms_level", "axis"}
SUMMARIZED |= {"regions", "ppm", "window", "treated_as", "layout_version", "msifs_version", "source", "options"}
SUMMARIZED |= {"warnings", "assumptions"}
_TABLES = {
    "full": "a row for each pixel, with all its intensities in the matrix X (--table none leaves them out)",
    "none": "a row for each pixel, without X (the intensities), which would take too long to load; --table peaks or "
    "ds.to_anndata() gives those of the peaks",
    "peaks": "a row for each pixel, with the peaks' intensities in X (--table full has every bin)",
}
_LARGE_CUBE_BYTES = 10**10


def field(name: str, text: object) -> None:
    """Wrapped in a terminal. In a pipe it stays one line, for grep."""
    lines = [str(text)]
    if sys.stdout.isatty():
        lines = textwrap.wrap(
            lines[0], max(40, shutil.get_terminal_size().columns - 15), break_long_words=False, break_on_hyphens=False
        )
    click.echo(f"  {name:<11} " + f"\n{'':14}".join(lines))


def describe_data(report: dict[str, Any], given: dict[str, Any], said: dict[str, Any], with_bins: bool = True) -> None:
    """What the data is, then what to beware of, then what was chosen."""
    for name, text in facts(report, with_bins):
        field(name, text)
    options(given)
    notes(said)
    for number, reason in enumerate(report["axis"]["reason"].split("; ") if with_bins else []):
        field("" if number else "bins", reason)


def options(given: dict[str, Any]) -> None:
    if changing := {name: value for name, value in given.items() if name not in OF_SPEED}:
        field("options", as_flags(changing))


def all_warnings(sections: "Sections") -> None:
    sections.look()
    notes({"warnings": sections.warnings()})


def study(datasets: Any) -> None:
    for dataset in datasets.values():
        click.echo((report := dataset.metadata)["source"])
        describe_data(report, report["options"], report)
    for name, cause in datasets.errors.items():
        click.echo(f"{name} is left out: {cause}")


def notes(report: dict[str, Any]) -> None:
    for text in report.get("warnings", []):
        field("warning", text)
    for text in report.get("assumptions", []):
        field("note", text)


def mounted(summary: dict[str, Any]) -> None:
    point = summary["mountpoint"]
    click.echo(f"Mounted {summary['source']} at {point}")
    store = _describe_store(summary, point)
    if "table" in summary and (size := _cube_bytes(summary["metadata"])) > _LARGE_CUBE_BYTES:
        advice = "use `msifs materialize`, or to_spatialdata(ions=False)"
        field("note", f"copying the whole mount (cp -r, sdata.write) would take {format_size(size)}; {advice}")
    if summary["via"] == "rclone":
        field("note", "rclone shows only files that are listed, so for those of query/ use `msifs image` or `serve`")
    if summary["is_first_use"]:
        field("note", "the first reads take some seconds longer, as msifs compiles itself for this computer once")
    if summary["as"] == "zarr":
        click.echo(f"Open it with: spatialdata.read_zarr({store!r})")
    else:
        file = f"{point}/{summary['files'][0]}" if "files" in summary else f"the .imzML file in {store}"
        click.echo(f"Open {file} in any program that reads imzML")


def serving(summary: dict[str, Any], page: str, store: str, is_open: bool) -> None:
    click.echo(f"Serving {summary['source']} until Ctrl-C")
    _describe_store(summary, store)
    if is_open:
        danger = "whoever sees the traffic can read the token and the data; an SSH tunnel is safer than --host"
        field("warning", f"other computers can connect, and there is no TLS, so {danger}")
    click.echo(f"Page:  {page}\nStore: {store}")


def follow(state: Callable[[], dict[str, Any]], stop: threading.Event) -> None:
    """Prints a server's new warnings, such as those of files in query/. Its errors go to the log."""

    def warnings() -> list[str]:
        return [f"{each['source']}: {text}" for each in state()["datasets"] for text in each["warnings"]]

    said = warnings()
    while not stop.wait(0.5):
        before, said = said, warnings()
        notes({"warnings": [text for text in said if text not in before]})


def _describe_store(summary: dict[str, Any], place: str) -> str:
    """Returns the place of its first dataset."""
    if "datasets" in summary:
        field("datasets", f"{len(summary['datasets'])}, each opened when first used: {some(summary['datasets'])}")
        options(summary["options"])
        return f"{place}/{summary['datasets'][0]}"
    describe_data(summary["metadata"], summary["options"], summary, with_bins=summary["as"] == "zarr")
    field(*(("table", _TABLES[summary["table"]]) if "table" in summary else ("spectra", summary["spectra"])))
    return place


def details(name: str, value: Any, depth: int = 1) -> None:
    indent = "  " * depth
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = {each.get("name"): each.get("version") or True for each in value}
    elif isinstance(value, list):
        value = {str(number): each for number, each in enumerate(value)}
    if isinstance(value, dict):
        if value:
            click.echo(f"{indent}{name}")
        for key, inner in value.items():
            details(key, inner, depth + 1)
    elif value not in (None, "", []):
        click.echo(f"{indent}{name}" + ("" if value is True else f": {value}"))


def status(state: dict[str, Any]) -> None:
    advice = " (its server is gone; `msifs unmount` clears it)" if state["state"] == "dead" else ""
    click.echo(f"{state['mountpoint']}: {state['state']}{advice}")
    if "source" not in state:
        return
    field("source", state["source"])
    if state["state"] == "mounted":
        held, room = (format_size(state["memory"][key]) for key in ("used", "capacity"))
        field("server", f"process {state['pid']}, holding {held} of up to {room} of results")
        for label, done in state["tasks"].items():
            field("working", f"{label}: {describe(Progress(done, state.get('seconds_left', {}).get(label)))}")
        for each in state["datasets"]:
            name = f"{each['source']}: " if each["source"] != state["source"] else ""
            field("read", f"{name}{each['spectra_decoded']:,} spectra; index: {each['index']}")
            notes(each)
    for error in state["errors"]:
        field("error", f"{error['time']} {error['cause']}")
    field("log", state["log"])


def _cube_bytes(metadata: dict[str, Any]) -> int:
    return 4 * int(metadata["axis"]["bins"]) * math.prod(metadata["shape"].values())
