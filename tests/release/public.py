"""Ways to the command line and to files, in this process and without naming an internal module."""

import functools
import runpy
import signal
import warnings
from unittest import mock

import click
import numpy as np
from click.testing import CliRunner
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync


@functools.cache
def command_line():
    """The group that `python -m msifs` calls, wherever it lives."""
    with mock.patch.object(click.Command, "main", autospec=True) as main:
        runpy.run_module("msifs", run_name="__main__")
    return main.call_args.args[0]


def command(*arguments):
    """Returns what it printed. What a command sets for its whole process is put back."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with warnings.catch_warnings():
            runner = CliRunner(env={"OPENBLAS_NUM_THREADS": "1"})
            result = runner.invoke(command_line(), list(map(str, arguments)), catch_exceptions=False)
    finally:
        signal.signal(signal.SIGTERM, handler)
    if result.exit_code:
        raise RuntimeError(f"exit code {result.exit_code}: {result.output}")
    return result.stdout


def flags(options):
    """The keywords of `msifs.open`, as they are typed."""
    words = []
    for name, value in options.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif isinstance(value, list):
            words += [word for each in value for word in (f"--{flag}", each)]
        else:
            words += [f"--{flag}", *(value if isinstance(value, tuple) else [value])]
    return words


def stored(dataset, path):
    """The bytes that a mount has at this path."""
    return sync(dataset.store.get(path, default_buffer_prototype())).to_bytes()


def binary_of(imzml):
    """Its .ibd after the UUID, which follows the source's time."""
    return np.fromfile(imzml.with_suffix(".ibd"), np.uint8, offset=16)
