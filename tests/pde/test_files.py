"""Writing never costs what was there."""

import errno
import os
import resource
import signal
import threading

import numpy as np
import pytest
import torch

from gpytorch_kolesky.pde._files import write_atomically


def test_a_link_is_written_through_and_the_mode_stays(tmp_path):
    (tmp_path / "runs").mkdir()
    target, link = tmp_path / "runs" / "first", tmp_path / "latest.txt"
    link.symlink_to("runs/first")
    write_atomically(link, lambda path: path.write_text("old"))
    target.chmod(0o640)
    write_atomically(link, lambda path: path.write_text(path.name))
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("latest.txt", 0o640)
    assert os.listdir(target.parent) == ["first"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_leaves_the_file_and_its_companion(tmp_path, error):
    def write(path, text):
        path.write_text(text)
        path.with_suffix(".h5").write_text(text)
        if text == "new":
            raise error

    write_atomically(tmp_path / "u.xdmf", lambda path: write(path, "old"))
    with pytest.raises(error):
        write_atomically(tmp_path / "u.xdmf", lambda path: write(path, "new"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"u.xdmf": "old", "u.h5": "old"}


@pytest.mark.parametrize("write", [lambda path: torch.save(torch.ones(10**5), path), np.ones(10**5).tofile])
def test_a_full_disk_is_named(tmp_path, write):
    path = tmp_path / "u.pt"
    path.write_text("old")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**4, limits[1]))
    try:
        with pytest.raises(OSError, match=r"disk is full.*u\.pt") as caught:
            write_atomically(path, write)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert caught.value.errno == errno.EFBIG
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["u.pt"])


def test_a_pipe_is_filled_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_atomically(pipe, lambda path: path.write_text("new"))
    reader.join(10)
    assert pipe.is_fifo() and received == ["new"]


def test_a_place_that_cannot_hold_a_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*missing"):
        write_atomically(tmp_path / "missing" / "u.pt", print)
    with pytest.raises(IsADirectoryError):
        write_atomically(tmp_path, print)
