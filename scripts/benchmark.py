"""Time msifs beside its peers and the machine's floors, and check that what was timed is right. Linux only.

python -m scripts.benchmark FOLDER [--workloads SPCTEL] [--only CASE ...] [--thyra PATH] [--m2aia PYTHON]
"""

import argparse
from pathlib import Path

from scripts import workloads
from scripts.bench import cases, first_use, lines_and_names, peers, picking, regions, report
from scripts.bench.rig import Rig

# In the order in which they run, each with its workloads.
CASES = {
    "pyimzml": (peers.pyimzml, "PC"),
    "thyra": (peers.thyra, "PCT"),
    "compiling": (cases.compiling, "SPCTE"),
    "first-use": (first_use.first_use, "PCE"),
    "first": (cases.first, "SPCTEL"),
    "survey": (cases.survey, "PC"),
    "browse": (cases.browse, "SPCTEL"),
    "baseline": (cases.baseline, "C"),
    "serve": (cases.serve, "P"),
    "spatialdata": (cases.spatialdata, "SPCTEL"),
    "cold": (cases.cold, "SPCTE"),
    "evicted": (cases.evicted, "C"),
    "share": (cases.share, "P"),
    "m2aia": (peers.m2aia, "P"),
    "anndata": (picking.anndata, "P"),
    "regions": (regions.regions, "P"),
    "workbench": (cases.workbench, "PE"),
    "imzml": (cases.imzml, "T"),
    "opentims": (peers.opentims, "E"),
    "materialize-cold": (cases.materialize_cold, "SPCTE"),
    "materialize": (cases.materialize, "SPCTEL"),
    # These bring their own data.
    "picker": (picking.picker, ""),
    "lines": (lines_and_names.lines, ""),
    "names": (lines_and_names.names, ""),
}
PEERS = "pyimzml", "thyra", "m2aia", "opentims"
# Where a case gives no figure that has a target.
NOT_QUICK = {
    "compiling": "SPCTE",
    "spatialdata": "SPCTEL",
    "cold": "SCTE",
    "materialize-cold": "SPCTE",
    "materialize": "S",
}


def parse():
    listing = "\n".join(f"  {case:17}{names:7}{function.__doc__}" for case, (function, names) in CASES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"cases:\n{listing}\n  {'peers':24}{', '.join(PEERS)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path, help="for the workloads (20 GB, and 45 GB more with L)")
    parser.add_argument("--workloads", default="SPCTE", help="E needs the real run in MSIFS_REAL_DATA")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "peers"], default=list(CASES), metavar="CASE")
    parser.add_argument("--quick", action="store_true", help="only the cases that have a target")
    parser.add_argument("--no-warm-up", action="store_true", help="the kernels are compiled already")
    parser.add_argument("--thyra", help="its program, from an environment of its own")
    parser.add_argument("--m2aia", metavar="PYTHON", help="a Python that has it")
    parser.add_argument("--bins", type=int, default=313_723, help="of Thyra's axis on P and T; 0 lets msifs choose")
    parser.add_argument("--side", type=int, help="small workloads of this many pixels a side, to try things out")
    settings = parser.parse_args()
    if set(settings.workloads) - set(workloads.SOURCES):
        parser.error(f"the workloads are {', '.join(workloads.SOURCES)}")
    settings.folder = settings.folder.resolve()
    if settings.side:
        workloads.SIDES.update(dict.fromkeys(workloads.SOURCES, settings.side))
        settings.folder /= f"side-{settings.side}"
    return settings


def chosen(name, settings):
    wanted = {*settings.only, *(PEERS if "peers" in settings.only else ())}
    return [
        function
        for case, (function, names) in CASES.items()
        if case in wanted and name in names and not (settings.quick and name in NOT_QUICK.get(case, ""))
    ]


def main():
    settings = parse()
    try:
        for name in settings.workloads:
            if name == "E" and not workloads.REAL_RUN.exists():
                report.say(f"E  is skipped: {workloads.REAL_RUN} is missing; set MSIFS_REAL_DATA")
            elif functions := chosen(name, settings):
                if name == "C" and {cases.evicted, cases.survey} & set(functions):  # their yardstick
                    peers.pyimzml(Rig("P", settings))
                rig = Rig(name, settings)
                for function in functions:
                    function(rig)
        settings.folder.mkdir(parents=True, exist_ok=True)
        for case, (function, names) in CASES.items():
            if case in settings.only and not names:
                function(settings)
    finally:  # a late failure must not cost the earlier figures
        report.show()


if __name__ == "__main__":
    main()
