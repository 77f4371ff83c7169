"""Runs the commands: as processes, or quicker, inside the test's own."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
from importlib import import_module
from unittest import mock


def _checked(done, status):
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def command(package, *arguments, status=0, timeout=900):
    argv = [sys.executable, "-m", package, *map(str, arguments)]
    return _checked(subprocess.run(argv, capture_output=True, text=True, timeout=timeout), status)


def _here(package, *arguments, status=0, **options):
    argv = [package, *map(str, arguments)]
    if options or argv[1] in ("serve", "bench", "sumo", "demo") or {"--broker", "--scheduler"} & set(argv):
        return command(package, *arguments, status=status, **options)
    out, err, code, handler = io.StringIO(), io.StringIO(), 0, signal.getsignal(signal.SIGTERM)
    with (
        mock.patch.dict(os.environ),
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(os, "sched_getaffinity", lambda _: {0}, create=True),  # the other cores have other tests
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            import_module(f"{package}.cli.main").main()
        except SystemExit as stop:
            code = stop.code or 0
        finally:
            signal.signal(signal.SIGTERM, handler)
    return _checked(subprocess.CompletedProcess(argv, code, out.getvalue(), err.getvalue()), status)


def advisor(*arguments, **options):
    return _here("ato_advisor", *arguments, **options)


def sim(*arguments, **options):
    return _here("sim_harness", *arguments, **options)


def advisor_json(*arguments):
    return json.loads(advisor(*arguments, "--json").stdout)


def sim_json(*arguments):
    return json.loads(sim(*arguments, "--json").stdout)
