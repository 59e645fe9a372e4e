"""Running the episense command, and comparing what it stores."""

import io
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import xarray as xr

from episense.cli.main import main

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "episense"]


def episense(*arguments, code=0):
    """In this process, which saves seconds of imports a call."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["episense", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as end:
            status = end.code or 0
    assert status == code, err.getvalue()
    return SimpleNamespace(out=out.getvalue(), err=err.getvalue())


def start(*arguments, **options):
    """As a process of its own, to be killed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def assert_same_bits(store, other):
    first, second = (xr.open_datatree(str(each), engine="zarr") for each in (store, other))
    assert sorted(first.groups) == sorted(second.groups)
    for group in first.groups:
        xr.testing.assert_equal(first[group].dataset, second[group].dataset)
