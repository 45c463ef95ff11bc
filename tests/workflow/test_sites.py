"""What a job is given on each of PyCBC's sites, in a container and outside one."""

import pytest
import yaml
from workflows import SHORT, generate, jobs_of, run_small, values

CHECKPOINTS = "inspiral:checkpoint-interval:60"
GRID = (
    "pegasus_profile-inspiral:pycbc|site:osg",
    "executables:inspiral:singularity:///opt/bin/pycbc_inspiral",
)


def test_only_jobs_in_the_image_get_its_paths_and_they_have_no_checkpoint(tmp_path, caplog):
    image = 'pegasus_profile-osg:condor|+SingularityImage:"/cvmfs/mine/pycbc-ratio"'
    graph = generate(tmp_path, SHORT, CHECKPOINTS, *GRID, image)
    assert "Checkpoints are left off for inspiral-FULL_DATA-H1" in caplog.text
    for job in graph.jobs:
        assert job.command[0].startswith("/opt/bin/") == (job.executable == "inspiral")
    for job in jobs_of(graph, "inspiral"):
        assert job.profiles["condor"]["My.SingularityImage"] == '"/cvmfs/mine/pycbc-ratio"'
        assert not any(word.startswith("--") and "checkpoint" in word for word in job.command)


@pytest.mark.parametrize("unpacked", [False, True])
def test_an_image_without_the_plugin_is_refused(tmp_path, capsys, unpacked):
    image = [f'pegasus_profile-inspiral:condor|My.SingularityImage:"{tmp_path}"'] * unpacked
    assert run_small(tmp_path, SHORT, *GRID, *image) == 2
    error = capsys.readouterr().err.splitlines()[-1]
    assert ("has no /opt/bin/pycbc_ratio_inspiral" if unpacked else "is PyCBC's own") in error
    assert "container.def" in error


def test_the_pool_gets_the_library_path_and_the_threads_that_it_is_asked_for(tmp_path, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", "/opt/fftw/lib:/opt/mkl/lib")
    monkeypatch.setenv("PYCBC_NUM_THREADS", "3")
    graph = generate(
        tmp_path,
        *(SHORT, CHECKPOINTS, "inspiral:processing-scheme:cpu:env"),
        "inspiral:ratio-checkpoint-dir:/shared/checkpoints",
    )
    job, *_ = jobs_of(graph, "inspiral")
    assert job.profiles["condor"]["request_cpus"] == job.profiles["env"]["PYCBC_NUM_THREADS"] == "3"
    assert values(job, "--ratio-checkpoint-dir") == ["/shared/checkpoints"]
    assert job.command.count("--ratio-checkpoint-dir") == 1
    sites = yaml.safe_load((tmp_path / "demo" / "sites.yml").read_text())["sites"]
    paths = {site["name"]: site["profiles"].get("env", {}).get("LD_LIBRARY_PATH") for site in sites}
    assert paths["condorpool_symlink"] == "/opt/fftw/lib:/opt/mkl/lib"
    assert "/opt/fftw" not in paths["osg"]
