"""The make runner, on jobs that are shell one-liners."""

import errno
import os
import signal
import sys
import threading
import time

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.workflow.graph import Graph, Job
from pycbc_ratiofilter.workflow.local import run_locally


def job(name, script, inputs=(), parents=(), arguments=(), **more):
    """A job that should write the file ``name``."""
    command = ["/bin/sh", "-c", script, "sh", *map(str, arguments)]
    return Job(name, command, list(inputs), [name], parents=list(parents), **more)


def chain(folder, second="cat a > b"):
    (folder / "source").write_text("text")
    a = job("a", "cat source > a", ["source"])
    b = job("b", second, ["a"], [a])
    c = job("c", "cat b b > c", ["b"], [b])
    return Graph([a, b, c], {"source": folder / "source", "c": folder / "kept" / "c"})


def started(capfd):
    return [line[-1] for line in capfd.readouterr().out.splitlines() if line.startswith("Running")]


def test_jobs_run_in_order_and_only_once(tmp_path, capfd):
    graph = chain(tmp_path)
    run_locally(graph, tmp_path / "run", 2, until=["b"])
    assert started(capfd) == ["a", "b"]
    run_locally(graph, tmp_path / "run", 2)
    assert started(capfd) == ["c"]
    assert (tmp_path / "kept" / "c").read_text() == "texttext"


def test_a_lost_file_is_made_again_with_all_that_follows(tmp_path, capfd):
    graph = chain(tmp_path)
    run_locally(graph, tmp_path / "run", 1)
    capfd.readouterr()
    (tmp_path / "run" / "files" / "b").unlink()
    time.sleep(0.05)  # make compares the times of files
    run_locally(graph, tmp_path / "run", 1)
    assert started(capfd) == ["b", "c"]


def test_a_job_sees_only_its_declared_inputs(tmp_path, capfd):
    with pytest.raises(RatioFilterError) as failure:
        run_locally(chain(tmp_path, "cat source > b"), tmp_path / "run", 1)
    log = tmp_path / "run" / "logs" / "002-b.log"
    assert f"Job 002-b failed (exit status 1). Its log is {log}" in str(failure.value)
    assert "source" in log.read_text()
    assert not (tmp_path / "run" / "files" / "b").exists()
    capfd.readouterr()
    run_locally(chain(tmp_path), tmp_path / "run", 1)
    assert started(capfd) == ["b", "c"]


def test_a_job_must_write_its_outputs(tmp_path):
    with pytest.raises(RatioFilterError, match=r"002-b failed \(it did not write b\)"):
        run_locally(chain(tmp_path, "true"), tmp_path / "run", 1)


def test_a_missing_input_is_found_before_any_job_runs(tmp_path):
    graph = chain(tmp_path)
    (tmp_path / "source").unlink()
    with pytest.raises(InputError, match="an input of a, is not on this machine"):
        run_locally(graph, tmp_path / "run", 1)


def test_an_outer_make_does_not_steer_ours(tmp_path, monkeypatch):
    monkeypatch.setenv("MAKEFLAGS", "n")
    run_locally(chain(tmp_path), tmp_path / "run", 1)
    assert (tmp_path / "kept" / "c").exists()


def test_a_job_that_stops_at_a_checkpoint_goes_on(tmp_path):
    script = 'echo >> a.checkpoint; [ "$(wc -l < a.checkpoint)" = 3 ] || exit 9; cp a.checkpoint a'
    options = ["--checkpoint-exit-maxtime", 1, "--checkpoint-exit-code", 9]
    stopping = job("a", script, arguments=options)
    run_locally(Graph([stopping]), tmp_path, 1)
    assert (tmp_path / "files" / "a").read_text() == "\n\n\n"


def test_an_interrupted_job_saves_its_checkpoint_and_resumes(tmp_path, capfd):
    waiting = tmp_path / "waiting"
    script = """
        [ -f "$1.saved" ] && [ ! -f b ] && exec cp "$1.saved" b
        trap 'echo saved > "$1.saved"; exit 77' TERM
        echo partial > b; touch "$1"
        for _ in $(seq 300); do sleep 0.1; done; exit 1"""
    first = job("a", "touch a")
    graph = Graph([first, job("b", script, ["a"], [first], [waiting])])
    second_run = []

    def interrupt():
        deadline = time.monotonic() + 20
        while not waiting.exists():
            if time.monotonic() > deadline:
                return
            time.sleep(0.02)
        try:
            run_locally(graph, tmp_path / "run", 1)
        except RatioFilterError as error:
            second_run.append(str(error))
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        run_locally(graph, tmp_path / "run", 1)
    assert "Jobs are still running" in second_run[0]
    assert started(capfd) == ["a", "b"]
    run_locally(graph, tmp_path / "run", 1)
    assert started(capfd) == ["b"]
    assert (tmp_path / "run" / "files" / "b").read_text() == "saved\n"


@settings(max_examples=15)
@given(st.text(" '\"$`\\;&|<>()*?#%=:\n{}!~a", min_size=1, max_size=12))
@example("a b'c\"$HOME $(touch x) `touch x`")
def test_paths_and_options_stay_text(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("text") / text
    folder.mkdir()
    (folder / "source").write_text("read ")
    (folder / "python").symlink_to(sys.executable)
    name = f"in{text}"
    code = "import os, sys; print(open(sys.argv[1]).read() + os.environ['V'] + sys.argv[1], "
    code += "end='', file=open('out' + sys.argv[1], 'w'))"
    command = [str(folder / "python"), "-S", "-c", code, name]
    awkward = Job("awkward", command, [name], [f"out{name}"], profiles={"env": {"V": text}})
    run_locally(Graph([awkward], {name: folder / "source"}), folder / "run", 1)
    assert (folder / "run" / "files" / f"out{name}").read_text() == f"read {text}{name}"


def test_a_file_system_without_locks_will_do(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    run_locally(chain(tmp_path, 'printf "$HDF5_USE_FILE_LOCKING" > b'), tmp_path / "run", 1)
    assert (tmp_path / "kept" / "c").read_text() == "FALSEFALSE"
    assert "cannot be locked" in caplog.text
