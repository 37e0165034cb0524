import os
import stat
import subprocess
import sys
import threading

import pytest

from sim.log import InputError
from sim.utilities import files
from sim.utilities.files import together, write_text
from sim.utilities.folders import holding, own_files, write_record


def test_a_file_that_is_replaced_keeps_its_mode_and_its_links(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to("real")
    write_text(link, "new")
    assert (link.is_symlink(), real.read_text(), stat.S_IMODE(real.stat().st_mode)) == (True, "new", 0o640)
    os.link(real, tmp_path / "twin")
    write_text(real, "newer")
    assert (tmp_path / "twin").read_text() == "newer"
    assert sorted(os.listdir(tmp_path)) == ["link", "real", "twin"]


def test_a_pipe_is_written_through_and_one_that_nobody_reads_is_reported(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    got = []
    (reader := threading.Thread(target=lambda: got.append(pipe.read_text()), daemon=True)).start()
    write_text(pipe, "x" * 200_000)
    reader.join()
    assert (got, pipe.is_fifo()) == (["x" * 200_000], True)
    monkeypatch.setattr(files, "_PIPE_PATIENCE", 0.1)
    with pytest.raises(InputError, match="nothing reads this pipe"):
        write_text(pipe, "x")


def test_a_device_is_written_through():
    ours, theirs = os.openpty()
    write_text(name := os.ttyname(theirs), "hello")
    assert (os.read(ours, 9), stat.S_ISCHR(os.stat(name).st_mode)) == (b"hello", True)
    os.close(ours), os.close(theirs)


@pytest.mark.parametrize("failing", range(1, 7))
def test_files_go_in_together_or_are_taken_back(tmp_path, monkeypatch, failing):
    before = {"a": "old", "c": "old", "stale": "old"}
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    calls, replace = [], os.replace

    def flaky(*paths):
        calls.append(paths)
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        replace(*paths)

    def write():
        with together() as batch:
            for name in "abc":
                write_text(tmp_path / name, "new")
            batch.remove([tmp_path / "stale"])

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(InputError, match="No space left"):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_a_folder_is_held_by_one_run_and_a_killed_run_lets_go(tmp_path):
    script = (
        "import sys\nfrom sim.utilities.folders import holding\nwith holding(sys.argv[1]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another run is writing"), holding(tmp_path):
            pass
        other.kill()
    with holding(tmp_path), holding(tmp_path / "new" / "newer"):
        pass
    assert not os.listdir(tmp_path)


def test_a_record_owns_only_what_is_unchanged_and_within_its_folder(tmp_path):
    paths = [tmp_path / "run" / "a", tmp_path / "run" / "b", tmp_path / "outside"]
    for path in paths:
        write_text(path, "same")
    write_record(record := tmp_path / "run" / "record.json", {"x": 1.5}, paths)
    paths[1].write_text("edited")
    assert own_files(record) == {record, paths[0]}
    record.write_text(record.read_text().replace('"a"', '"../outside"').replace("1.5", "2"))
    assert own_files(record) == set()
