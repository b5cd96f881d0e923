"""`msifs demo`: the whole path on a synthetic tissue."""

import logging
from pathlib import Path
from typing import Any

import click
import numpy as np

import msifs
from msifs.app import console, demo_stain, tissue
from msifs.base.errors import MountError, writing
from msifs.outlets.fuse import launch, mounts
from msifs.tree.encoders import display_limit

_SHOWN = ("PS 40:6", "ST 42:2", "PI 38:4", "PI 36:4")


def run(folder: Path, keep: bool) -> None:
    source, point = folder / "demo-tissue.imzML", mounts.normal(folder / "demo-tissue.zarr")
    if point in mounts.points():  # left by --keep
        mounts.unmount(point)
    click.echo(f"Writing a synthetic brain section to {source}")
    with writing(source):
        folder.mkdir(parents=True, exist_ok=True)
        tissue.write(source)
        tissue.write_study(folder / "study")
        demo_stain.write(folder)
    try:
        summary = launch.start(launch.Request(str(source), str(point), {}, False), in_logs=True)
    except MountError as error:
        click.echo(f"It is opened without a mount, as {error}")
        with msifs.open(source) as dataset:
            return _draw(dataset.to_spatialdata(), folder / "demo.png")
    try:
        import spatialdata

        console.mounted(summary)
        logging.getLogger("ome_zarr.reader").setLevel(logging.ERROR)  # it finds "no parent" for any labels
        _draw(spatialdata.read_zarr(point), folder / "demo.png")
    finally:
        if not keep:
            mounts.unmount(point, force=True)
    click.echo(f"It stays mounted until: msifs unmount {point}" if keep else "Unmounted (--keep leaves it mounted).")


def _draw(data: Any, picture: Path) -> None:
    from matplotlib.figure import Figure

    click.echo(data)
    peaks, table = data["peaks"], data["spectra"]
    masses, outside = peaks.c.to_numpy().astype(float), data["pixels"].to_numpy() == 0
    figure = Figure((12, 5), layout="constrained")
    panels: dict = figure.subplot_mosaic([list(_SHOWN), ["spectrum"] * len(_SHOWN)])
    for name, mz, _ in tissue.LIPIDS:
        if name in _SHOWN:
            image = peaks[np.abs(masses - mz).argmin()].to_numpy()
            panels[name].imshow(np.ma.array(image, mask=outside), vmin=0, vmax=display_limit(image))
            panels[name].set_title(f"m/z {mz:.4f}  {name}")
            panels[name].axis("off")
    row = table.n_obs // 3
    spectrum, panel = table.X[row].tocoo(), panels["spectrum"]
    panel.vlines(table.var["mz"].to_numpy()[spectrum.col], 0, spectrum.data, linewidth=1)
    title = f"The pixel at x={table.obs['x'].iloc[row]}, y={table.obs['y'].iloc[row]}"
    panel.set(xlabel="m/z", ylabel="intensity", title=title, ylim=0)
    panel.spines[["top", "right"]].set_visible(False)
    with writing(picture):
        figure.savefig(picture, dpi=110)
    click.echo(f"Saved {picture}")
