import os

import pytest
import second_device
from support import ROOT, run_python


@pytest.mark.slow
def test_two_ranks(tmp_path):
    output = run_python("tests/gp/on_two_ranks.py", tmp_path / "store", GLOO_SOCKET_IFNAME="lo").stdout
    assert output.count("agreed") == output.count("refused different data") == 2
    assert "survivor raised" in output


@pytest.mark.slow
@pytest.mark.skipif(not second_device.is_available(), reason="this torch has no backends in Python")
def test_a_second_device():
    run_python("-m", "gp.on_a_second_device", PYTHONPATH=os.pathsep.join(map(str, (ROOT, ROOT / "tests"))))
