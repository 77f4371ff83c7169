"""A full disk for one process: every write to a file fails."""

import resource
import subprocess
import sys


def fill_disk_of(pid):
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))


def free_disk_of(pid):
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))


def run_on_a_full_disk(code, cwd=None):
    full = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (1, r.RLIM_INFINITY))\n"  # only Linux has prlimit
    done = subprocess.run([sys.executable, "-B", "-c", full + code], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
