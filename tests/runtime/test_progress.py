"""Long set-up shows on a terminal, and nowhere else."""

import os
import pty
import re
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from sfem_fenicsx.runtime import progress

from support import command, run

SCRIPT = """
import time
from sfem_fenicsx.runtime import progress
from sfem_fenicsx.runtime.parallel import sharing
with progress.activity("Quick"):
    pass
progress.DELAY = 0.05
with progress.activity("Setting up \\x1b'E'"):
    sharing.shared_rows("rows", None, (2,), 1, lambda rows: time.sleep(0.8) or 0.0)
"""


def text_of(screen):
    text = b""
    with suppress(OSError):  # The last writer has closed the terminal.
        while more := os.read(screen, 4096):
            text += more
    os.close(screen)
    return text.decode()


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.long
def test_a_terminal_gets_one_line_which_is_wiped(ranks):
    screen, terminal = pty.openpty()
    call = command(ranks, "-c", SCRIPT)
    subprocess.run(call, stdin=subprocess.DEVNULL, stderr=terminal, check=True, timeout=200)
    os.close(terminal)
    text = text_of(screen)
    assert re.search(r"\[\d+ s\] Setting up  'E': rows 50 %", text)
    assert "Quick" not in text and "\n" not in text and "\x1b" not in text
    assert len(re.findall(r"\r {20,}\r", text)) == 1 and text.rstrip("\r").endswith(" ")


def test_a_pipe_gets_nothing():
    done = run(2, "-c", SCRIPT)
    assert done.stdout + done.stderr == ""


def test_an_error_wipes_the_line_too(monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setattr(progress, "DELAY", 0.01)
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        with pytest.raises(KeyError), progress.activity("Compiling"):
            time.sleep(0.5)
            raise KeyError
    text = text_of(screen)
    assert "Compiling" in text and text.rstrip("\r").endswith(" ")


def test_a_pipe_gets_the_time_that_is_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_BETWEEN_LINES", 0.0)
    pace = progress.Pace()
    with caplog.at_level("INFO", "sfem_fenicsx"):
        pace.tell(256, 1000, 744, 290.0)
        pace.tell(744, 1000, 0, 0.0)
    (line,) = caplog.messages
    assert "256 of 1,000 samples" in line and "5 min" in line
