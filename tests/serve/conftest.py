import shutil
import sys

import pytest

from tests.problems import ROOT, shell


@pytest.fixture(scope="session")
def c_program(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs a C compiler, and the libraries in TensorFlow's Linux wheel")
    program = tmp_path_factory.mktemp("c") / "query"
    built = shell("make", "-C", ROOT / "export", f"PYTHON={sys.executable}", f"OUT={program}")
    assert built.returncode == 0, built.stderr
    return program
