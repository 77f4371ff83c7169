import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ato_advisor
from tests.support.commands import command
from tests.support.disk import run_on_a_full_disk
from tests.support.lines import FEW, write_line

INNER = "from ato_advisor.kernels.numeric import kernel\n@kernel\ndef inner():\n    return {}\n"
OUTER = "from ato_advisor import inner\nfrom ato_advisor.kernels.numeric import kernel\n@kernel\ndef outer():\n    return inner.inner()\n"  # noqa: E501


@pytest.fixture
def package(tmp_path):
    (package := tmp_path / "ato_advisor").mkdir()
    source = Path(ato_advisor.__file__).parent
    shutil.copy(source / "__init__.py", package)
    for folder in ("kernels", "runtime"):
        shutil.copytree(source / folder, package / folder, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "outer.py").write_text(OUTER)
    return package


@pytest.mark.slow
def test_processes_that_start_together_compile_each_kernel_once(tmp_path, package):
    (package / "inner.py").write_text(INNER.format(7))
    code = "from ato_advisor.outer import outer; print(outer(), len(outer.stats.cache_misses))"
    runs = [subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stdout=subprocess.PIPE) for _ in range(3)]
    assert sorted(run.communicate()[0] for run in runs) == [b"7 0\n", b"7 0\n", b"7 1\n"]


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path, package):
    def result(value):
        (package / "inner.py").write_text(INNER.format(value))
        code = "from ato_advisor.outer import outer; print(outer())"
        return subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout

    assert (result(1), result(22)) == ("1\n", "22\n")


@pytest.mark.slow
def test_kernels_run_when_the_disk_is_too_full_to_keep_them(tmp_path, package):
    (package / "inner.py").write_text(INNER.format(7))
    code = "from ato_advisor.outer import outer; print(outer())"
    assert run_on_a_full_disk(code, tmp_path) == "7\n"
    later = subprocess.run([sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert later.stdout == "7\n", later.stderr  # nothing that was cut short is left for the next run


@pytest.mark.slow
def test_a_line_that_leaves_its_numbers_to_the_defaults_needs_no_kernel_of_its_own(tmp_path):
    bare = dict.fromkeys(("train__rotary_allowance", "train__regen_min_kmh", "train__auxiliary_kw"))
    line_file = write_line(tmp_path, **bare, train__resistance={"a_kn": 4}, service__periods=FEW)
    assert command("tests.support.signatures", line_file).stdout == ""


@pytest.mark.slow
def test_a_read_only_install_with_no_home_still_runs(tmp_path):
    """A file where the cache's folder would be stops even root from writing there."""
    for package in ("ato_advisor", "protocols"):
        source = Path(ato_advisor.__file__).parents[1] / package
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for init in tmp_path.rglob("__init__.py"):
        init.with_name("__pycache__").touch()
    (tmp_path / "tmp").mkdir()
    done = subprocess.run(
        [sys.executable, "-m", "ato_advisor", "check", "xian-two-trains"],
        cwd=tmp_path,
        env={"HOME": os.devnull, "TMPDIR": str(tmp_path / "tmp")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "is sound" in done.stdout, done.stderr
    assert any((tmp_path / "tmp").rglob("*.nbi"))
