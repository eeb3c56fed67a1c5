"""Runs fa on a pseudo-terminal, as a person at a keyboard would."""

import fcntl
import os
import re
import select
import struct
import subprocess
import termios
import time

from support import FA, PATIENCE

# What a terminal says when it is asked where its cursor is, and what kind it is.
REPORTS = {b"\x1b[6n": b"\x1b[1;1R", b"\x1b[c": b"\x1b[?62c"}
ESCAPE = re.compile(rb"\x1b\[[0-?]*[ -/]*[@-~]")
# A dialog ignores keys that come as it opens, in case they were meant for the prompt.
READING_TIME = 1.0


def converse(workspace, arguments, steps):
    """For each (word, keys), types the keys once the word has appeared. Gives the exit code and all that was shown."""
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 40, 120, 0, 0))
    process = subprocess.Popen(
        ["setsid", "--ctty", FA, *arguments, "--trust"],
        cwd=workspace.folder,
        env=workspace.environment,
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
    )
    os.close(theirs)
    steps, shown, typed_at = list(steps), b"", 0
    deadline = time.monotonic() + PATIENCE
    try:
        while time.monotonic() < deadline:
            if select.select([ours], [], [], 0.1)[0]:
                try:
                    chunk = os.read(ours, 65536)
                except OSError:
                    return process.wait(PATIENCE), ESCAPE.sub(b"", shown).decode(errors="replace")
                for question, report in REPORTS.items():
                    os.write(ours, report * (shown[1 - len(question) :] + chunk).count(question))
                shown += chunk
            if steps and steps[0][0].encode() in ESCAPE.sub(b"", shown[typed_at:]):
                time.sleep(READING_TIME)
                os.write(ours, steps.pop(0)[1].encode())
                typed_at = len(shown)
        raise AssertionError(f"fa did not finish; still to type: {steps}; it showed {shown[-2000:]!r}")
    finally:
        process.kill()
        process.wait()
        os.close(ours)
