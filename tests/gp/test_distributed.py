from support import run_python


def test_two_ranks(tmp_path):
    output = run_python("tests/gp/on_two_ranks.py", tmp_path / "store", GLOO_SOCKET_IFNAME="lo").stdout
    assert output.count("agreed") == output.count("refused different data") == 2
    assert "survivor raised" in output
