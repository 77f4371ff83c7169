import shutil
import subprocess
import sys
from pathlib import Path

import ato_advisor

INNER = "from ato_advisor.numeric import kernel\n@kernel\ndef inner():\n    return {}\n"
OUTER = "from ato_advisor import inner\nfrom ato_advisor.numeric import kernel\n@kernel\ndef outer():\n    return inner.inner()\n"  # noqa: E501


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    package = tmp_path / "ato_advisor"
    package.mkdir()
    for name in ("__init__.py", "errors.py", "numeric.py", "sources.py"):
        shutil.copy(Path(ato_advisor.__file__).with_name(name), package)
    (package / "outer.py").write_text(OUTER)

    def result(value):
        (package / "inner.py").write_text(INNER.format(value))
        code = "from ato_advisor.outer import outer; print(outer())"
        return subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout

    assert (result(1), result(22)) == ("1\n", "22\n")
