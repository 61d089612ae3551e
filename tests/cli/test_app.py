import errno
import json
import math
import os
import subprocess
import sys
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchnlk import KernelWarning, __version__
from torchnlk._text import plain, strict_json
from torchnlk.cli import console, main

COMMANDS = ["demo", "demo wave", "fit", "report", "simulate", "train"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_offers_json(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    text = capsys.readouterr().out
    assert f"torchnlk {command}" in text.partition("Example")[2]
    assert "--json" in text


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"torchnlk {__version__}\n"


def test_wrong_usage_exits_with_2(capsys):
    assert main(["fit", "data.npz"]) == 2
    assert "--out" in capsys.readouterr().err


def test_a_terminal_without_greek_letters_still_gets_the_text():
    command = [sys.executable, "-m", "torchnlk", "fit", "--help"]
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    assert b"--strength" in subprocess.check_output(command, env=environment)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("[bold]a\x1b[2J"), "[bold]a\\x1b[2J"),
        (OSError(errno.ENOSPC, "No space left", "a.pt"), "a.pt: No space left."),
        (MemoryError(), "Out of memory."),
        (RuntimeError("DefaultCPUAllocator: can't allocate memory"), "Out of memory."),
    ],
)
def test_a_failure_is_one_plain_line(error, message, monkeypatch, tmp_path, capsys):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("torchnlk.io.open_data", fail)
    assert main(["fit", "data.npz", "--out", str(tmp_path)]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert err.startswith(f"Error: {message}")


def test_a_warning_is_printed_once_without_its_source(capsys):
    with console.plain_warnings() as doubts:
        for _ in range(2):
            warnings.warn("Look here.", KernelWarning, stacklevel=1)
    assert capsys.readouterr().err == "Warning: Look here.\n"
    assert doubts == ["Look here."]


@given(st.text(st.characters(codec=None)))
def test_plain_text_encodes_and_has_no_escape_codes(text):
    result = plain(f"φ\x1b\x9b\r\udcff{text}").encode().decode()
    assert result.startswith("φ")
    assert not set(result) & set("\x1b\x9b\r\x07\x08")


@given(st.lists(st.floats()))
def test_json_is_strict(values):
    parsed = json.loads(strict_json({"a": (*values, math.nan)}), parse_constant=pytest.fail)
    assert parsed == {"a": [*(v if math.isfinite(v) else None for v in values), None]}
