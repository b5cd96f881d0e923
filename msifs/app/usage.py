"""How the commands take their options, explain themselves, and fail."""

import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from msifs.base.errors import MsifsError, OptionError
from msifs.base.options import Options, flag

RANGE: dict[str, Any] = {"type": float, "nargs": 2, "metavar": "LO HI"}
_GROUPS = {
    "Which pixels": "sheet tissue region regions roi roi_units optical section skip_damaged",
    "Which spectra": "polarity ms_level precursor product scan_range spectra mobility repeats",
    "Peaks and targets": "targets adduct snap ppm peaks snr min_frequency charge",
    "Corrections": "normalize normalize_to threshold align lock_mass warp smooth baseline baseline_width",
    "Bins": "mz_range bin_width bins reference_mz axis method",
    "Where the file is wrong or silent": "pixel_size z_spacing by_time meander treat_as recalibration rapiflex_axis",
    "Memory and speed": "memory index scheduler table dtype",
}
_EXAMPLES = {
    "mount": ["mount run.d run.zarr --normalize tic", "mount run.d run-imzml --as imzml"],
    "serve": ["serve run.d --targets lipids.csv", "serve study-folder --port 8800"],
    "unmount": ["unmount run.zarr"],
    "status": ["status"],
    "info": ["info run.d", "info run.imzML --verbose"],
    "materialize": ["materialize run.d copy.zarr --bin-width 0.01"],
    "image": ["image run.d 885.5499 ion.tif", 'image run.d "C47H83O13P [M-H]-" ion.tif --ppm 10'],
    "points": ["points run.d events.parquet --mz 885.5 885.6"],
    "peaks": ["peaks study-folder peaks.csv --snr 5"],
    "export": ["export run.d table.h5ad", "export run.d lipids.ome.tif --targets lipids.csv"],
    "plot": ["plot run.d 885.5499 888.6240 figure.pdf --overlay"],
    "register": ["register run.d stained.svs stained.json"],
    "compare": ["compare study-folder result.html --sheet samples.csv --by group KO WT --subject animal"],
    "annotate": ["annotate run.d names.csv", "annotate run.d names.csv --database hmdb.xml --fdr 0.05"],
    "report": ["report run.d report.html"],
    "cache": ["cache --clear"],
    "demo": ["demo"],
    "view": ["view run.d --targets lipids.csv"],
}


def dataset_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(fields(Options)):
        name, kind = flag(option.name), option.metadata["kind"]
        settings: dict[str, Any]
        if kind is bool:
            name, settings = f"{name}/--no-{name[2:]}" if option.default else name, {"is_flag": True}
        elif kind == "range":
            settings = RANGE
        elif kind in ("ion", "ions", "texts"):
            settings = {"multiple": kind != "ion", "metavar": option.metadata["metavar"]}
        else:
            settings = {"type": click.Choice(kind) if isinstance(kind, tuple) else kind}
            settings["metavar"] = option.metadata["metavar"]
        command = click.option(name, default=None, help=option.metadata["help"], **settings)(command)
    return command


class Command(click.Command):
    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        """An example first, then the command's own options, then those of every dataset by their purpose."""
        with formatter.section("Example"):
            for example in _EXAMPLES[str(self.name)]:
                formatter.write_text(f"msifs {example}")
        options = [each for each in self.get_params(context) if isinstance(each, click.Option)]
        records = {each.name: record for each in options if (record := each.get_help_record(context))}
        groups = {title: [records.pop(n) for n in names.split() if n in records] for title, names in _GROUPS.items()}
        for title, rows in {"Options": list(records.values()), **groups}.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


class Commands(click.Group):
    command_class = Command

    def invoke(self, context: click.Context) -> None:
        try:
            super().invoke(context)
        except MsifsError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2 if isinstance(error, OptionError) else 1)
        except MemoryError:
            raise click.ClickException("out of memory; try a lower --memory") from None
