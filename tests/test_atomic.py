import os
import signal
import stat
from pathlib import Path

import pytest
from support import QUICKLY, measurements

from conveyor.atomic import Outputs
from conveyor.tables.imputation.model import TableModel

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes and signals")


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture
def table(command):
    frame = measurements()
    frame.loc[0, "a"] *= 10
    frame.to_csv("in.csv", index=False)
    return contents()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device that is always full")
def test_a_list_that_cannot_be_written_leaves_the_table_as_it_was(command, table):
    command("repair", "in.csv", "--in-place", "--changes", "/dev/full", *QUICKLY, status=1)
    assert contents() == table


def test_a_table_that_cannot_be_moved_brings_the_former_list_back(command, table, monkeypatch):
    def refusing(path, target):
        if Path(target).name == "in.csv":
            raise PermissionError("It is open in another program.")
        os.replace(path, target)
        return target

    Path("changes.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", refusing)
    command(
        "repair",
        "in.csv",
        "--in-place",
        "--changes",
        "changes.csv",
        "--suspects",
        "s.csv",
        *QUICKLY,
        status=1,
    )
    assert contents() == table | {"changes.csv": b"old"}


def test_a_private_file_is_never_readable_and_keeps_its_mode_and_owner(tmp_path):
    path = tmp_path / "table"
    path.touch()
    path.chmod(0o640)
    owner = (12, 34) if os.geteuid() == 0 else (os.geteuid(), path.stat().st_gid)
    os.chown(path, *owner)
    with Outputs(path) as outputs:
        assert mode(outputs.add(path)) == 0o600
        assert mode(outputs.add(tmp_path / "new")) & 0o007 == 0
    assert (mode(path), path.stat().st_uid, path.stat().st_gid) == (0o640, *owner)


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM"])
def test_a_signal_leaves_no_temporary_file(command, table, monkeypatch, name):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    monkeypatch.setattr(TableModel, "fill", lambda *_: signal.raise_signal(number))
    with pytest.raises(SystemExit, match=str(128 + number)):
        command("fill", "in.csv", "--in-place", "--changes", "changes.csv", *QUICKLY)
    assert signal.signal(number, before) == signal.SIG_DFL
    assert contents() == table
