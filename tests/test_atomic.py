import errno

import pytest
import torch

from torchnlk._atomic import atomic_path


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_link_is_followed_and_permissions_are_kept(mode, tmp_path):
    target, link = tmp_path / "target", tmp_path / "link.txt"
    target.touch()
    target.chmod(mode)
    link.symlink_to("target")
    with atomic_path(link) as scratch:
        scratch.write_bytes(b"new")
        assert scratch.suffix == ".txt" and scratch.stat().st_mode & 0o077 == 0
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"new", mode)


def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "kernel.pt").write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, limits[1]))
    try:
        with pytest.raises(OSError) as error, atomic_path(path) as scratch:
            torch.save(torch.zeros(2**23), scratch)  # raises a RuntimeError of its own
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (error.value.errno, error.value.filename) == (errno.EFBIG, str(path))
    assert [own.read_bytes() for own in tmp_path.iterdir()] == [b"old"]


def test_another_error_passes_unchanged(tmp_path):
    with pytest.raises(ZeroDivisionError), atomic_path(tmp_path / "a"):
        _ = 1 / 0
    assert not list(tmp_path.iterdir())
