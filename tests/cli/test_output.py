import os
import signal
from pathlib import Path

import pytest

from torchnlk.cli.output import Output

NAMES = ("a.txt", "b.txt")


def contents(folder):
    return {
        str(p.relative_to(folder)): p.is_file() and p.read_text(encoding="utf-8")
        for p in folder.rglob("*")
    }


def write(folder, text, *, force=False, then=lambda: None):
    with Output(folder, NAMES, force=force).writing() as scratch:
        for name in NAMES:
            (scratch / name).write_text(text, encoding="utf-8")
        then()


def test_results_are_replaced_only_with_force_and_other_files_stay(tmp_path):
    (tmp_path / "notes.md").write_text("mine", encoding="utf-8")
    write(tmp_path, "first")
    with pytest.raises(ValueError, match="--force"):
        Output(tmp_path, NAMES, force=False)
    write(tmp_path, "second", force=True)
    assert contents(tmp_path) == {"a.txt": "second", "b.txt": "second", "notes.md": "mine"}


def test_a_failed_run_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError):
        write(tmp_path / "new" / "deep", "text", then=lambda: 1 / 0)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_earlier_results_whole(stop, tmp_path):
    write(tmp_path, "first")
    # A shell starts background jobs with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "second", force=True, then=lambda: signal.raise_signal(stop))
    signal.signal(signal.SIGINT, previous)
    assert contents(tmp_path) == {"a.txt": "first", "b.txt": "first"}


@pytest.mark.parametrize("step", range(4))
def test_an_interruption_between_two_moves_is_undone(step, tmp_path, monkeypatch):
    write(tmp_path, "first")
    calls = iter(range(100))

    def rename(source, target):
        os.replace(source, target)  # noqa: PTH105
        if next(calls) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, "second", force=True)
    assert contents(tmp_path) == {"a.txt": "first", "b.txt": "first"}


def test_results_that_appear_during_the_run_are_kept(tmp_path):
    with pytest.raises(ValueError, match="--force"):
        write(
            tmp_path,
            "ours",
            then=lambda: (tmp_path / "b.txt").write_text("theirs", encoding="utf-8"),
        )
    assert contents(tmp_path) == {"b.txt": "theirs"}


def test_a_folder_is_never_replaced_by_a_file(tmp_path):
    (tmp_path / "b.txt").mkdir()
    with pytest.raises(ValueError, match="is a folder"):
        write(tmp_path, "text", force=True)
    assert contents(tmp_path) == {"b.txt": False}


@pytest.mark.parametrize("place", ["file", "file/below"])
def test_a_file_is_no_place_for_results(place, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="not a folder"):
        Output(tmp_path / place, NAMES, force=True)


def test_replaced_results_keep_their_links_and_permissions(tmp_path):
    write(folder := tmp_path / "out", "first")
    (folder / "a.txt").chmod(0o600)
    (folder / "b.txt").rename(tmp_path / "kept.txt")
    (folder / "b.txt").symlink_to(tmp_path / "kept.txt")
    write(folder, "second", force=True)
    assert (folder / "a.txt").stat().st_mode & 0o777 == 0o600
    assert (folder / "b.txt").is_symlink() and contents(tmp_path)["kept.txt"] == "second"


def test_a_folders_name_forges_no_line(tmp_path):
    assert str(Output(tmp_path / "a\nSound", NAMES, force=False)).endswith("a?Sound")
