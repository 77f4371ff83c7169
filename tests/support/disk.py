"""A full disk for one process: every write to a file fails."""

import resource
import subprocess
import sys


def fill_disk_of(pid):
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))


def run_on_a_full_disk(code, cwd=None):
    argv = [sys.executable, "-B", "-c", "input()\n" + code]  # it waits until the disk is full
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(argv, cwd=cwd, text=True, **pipes) as process:
        fill_disk_of(process.pid)
        out, err = process.communicate("\n")
    assert process.returncode == 0, err
    return out
