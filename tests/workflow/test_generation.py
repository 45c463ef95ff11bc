"""What the generator writes."""

import configparser
import re
from pathlib import Path

import pytest
from workflows import (
    SHORT,
    demo,
    generate,
    jobs_of,
    offline,
    run_in_one_folder,
    values,
    write_asd,
)

from pycbc_ratiofilter.cli.make_workflow import main
from pycbc_ratiofilter.workflow.executables import STAND_INS
from pycbc_ratiofilter.workflow.graph import with_ancestors


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("generated")


@pytest.fixture(scope="module")
def graph(folder):
    return generate(folder)


def megabytes(job):
    return int(job.profiles["condor"]["request_memory"].removesuffix("M"))


def test_both_runs_share_one_group_job_and_a_build_job_for_each_part(graph):
    (group,) = jobs_of(graph, "ratio_group_bank")
    builds = jobs_of(graph, "ratio_build_bank")
    assert group.parents == jobs_of(graph, "bank2hdf")
    assert [build.inputs for build in builds] == [[part] for part in group.outputs]
    for run in ("_FULL_DATA-", "_BNS_INJECTIONS-"):
        jobs = jobs_of(graph, "inspiral", run)
        assert {Path(job.command[0]).name for job in jobs} == {"pycbc_ratio_inspiral"}
        banks = sorted(values(job, "--bank-file") for job in jobs)
        assert banks == sorted(2 * [build.outputs for build in builds])


def test_parts_that_share_a_job_keep_their_files(tmp_path):
    graph = generate(
        tmp_path,
        "workflow:stop-after:hdf_trigger_merge",
        "workflow-ratiofilter:parts-per-job:2",
    )
    parts = sorted(build.outputs[0] for build in jobs_of(graph, "ratio_build_bank"))
    jobs = [j for j in jobs_of(graph, "inspiral", "_FULL_DATA-") if "AUDIT" not in j.outputs[0]]
    assert len(jobs) == 2
    for job in jobs:
        assert sorted(values(job, "--bank-file") + values(job, "--ratio-more-bank-files")) == parts
        outputs = values(job, "--output") + values(job, "--ratio-more-outputs")
        (merge,) = (m for m in jobs_of(graph, "hdf_trigger_merge") if job in m.parents)
        assert sorted(outputs) == sorted(job.outputs) == sorted(values(merge, "--trigger-files"))
    run_in_one_folder(graph, [merge], tmp_path / "run")


def test_the_saved_configuration_and_version_page_name_our_commands(folder, graph):
    saved = configparser.ConfigParser(interpolation=None, strict=False)
    saved.read(next(folder.glob("demo/results/*/*/configuration.ini")))
    assert saved["executables"]["inspiral"].endswith("/pycbc_ratio_inspiral")
    (versions,) = jobs_of(graph, "page_versioning")
    assert "pycbc_ratio_build_bank" in values(versions, "--executables")


def test_the_results_page_waits_for_all_but_the_check_of_the_audit(folder, graph):
    (page,), (check,) = jobs_of(graph, "results_page"), jobs_of(graph, "ratio_check_audit")
    assert with_ancestors([page]) == set(graph.jobs) - {check}
    assert page in check.parents
    comparisons = jobs_of(graph, "ratio_compare") + jobs_of(graph, "ratio_compare_coincs")
    verdicts = [str(graph.places[values(job, "--output-file")[0]]) for job in comparisons]
    assert values(check, "--verdict-files") == verdicts
    assert values(page, "--output-path") == [str(folder / "demo" / "html")]


def test_bank_jobs_take_their_options_from_inspiral(tmp_path):
    graph = generate(
        tmp_path,
        SHORT,
        "inspiral:approximant:'SPAtmplt:mtotal<4' 'IMRPhenomD:else'",
        "inspiral:order:7",
        "inspiral:ratio-tolerance:3e-4",
        "inspiral:max-template-length:20",
    )
    (group,), (build, _) = jobs_of(graph, "ratio_group_bank"), jobs_of(graph, "ratio_build_bank")
    for job in (group, build):
        assert values(job, "--approximant") == ["SPAtmplt:mtotal<4", "IMRPhenomD:else"]
        assert values(job, "--order") == ["7"]
        assert values(job, "--max-template-length") == ["20"]
        assert values(job, "--low-frequency-cutoff") == ["40"]
        assert values(job, "--sample-rate") == ["1024"]
    assert values(build, "--ratio-tolerance") == ["3e-4"]


@pytest.mark.parametrize(
    ("changes", "model"),
    [
        (["inspiral:fake-strain:AdvVirgo"], "AdvVirgo"),
        (["inspiral:fake-strain:zeroNoise"], "aLIGOZeroDetHighPower"),
        (
            ["inspiral:fake-strain:zeroNoise", "inspiral:low-frequency-cutoff:7"],
            "EinsteinTelescopeP1600143",
        ),
        (["ratio_build_bank:psd-model:KAGRA"], "KAGRA"),
    ],
)
def test_the_design_psd(tmp_path, changes, model):
    build, _ = jobs_of(generate(tmp_path, SHORT, *changes), "ratio_build_bank")
    assert values(build, "--psd-model") == [model]


def test_files_are_declared_and_checkpoints_are_shared(tmp_path):
    design, noise = write_asd(tmp_path / "design.txt"), write_asd(tmp_path / "noise.txt")
    (tmp_path / "veto_bank.xml").touch()
    graph = generate(
        tmp_path,
        SHORT,
        f"ratio_build_bank:asd-file:{design}",
        f"inspiral:fake-strain-from-file:{noise}",
        f"inspiral:bank-veto-bank-file:{tmp_path / 'veto_bank.xml'}",
        "inspiral:checkpoint-interval:60",
        "inspiral:checkpoint-exit-maxtime:600",
        options=["--config-delete", "inspiral:fake-strain"],
    )
    for job in jobs_of(graph, "ratio_build_bank"):
        assert values(job, "--asd-file") == ["design.txt"]
        assert "design.txt" in job.inputs
        assert "--psd-model" not in job.command
    assert graph.places["design.txt"].read_text() == design.read_text()
    for job in jobs_of(graph, "inspiral", "_BANK"):
        assert {"noise.txt", "veto_bank.xml"} < set(job.inputs)
        assert values(job, "--ratio-checkpoint-dir") == [str(tmp_path / "demo" / "checkpoints")]
        assert job.profiles["pegasus"]["transfer.lite.arguments"] == "--max-attempts 1"
        assert int(job.profiles["dagman"]["retry"]) > 2
    assert "type: checkpoint" not in (tmp_path / "demo" / "demo-main.dax").read_text()
    (stock,) = jobs_of(graph, "inspiral", "STOCK")
    assert not any("checkpoint" in word for word in stock.command if word.startswith("--"))


def test_jobs_request_memory_and_cpus_that_follow_their_size(tmp_path, graph):
    larger = generate(
        tmp_path,
        SHORT,
        "inspiral:processing-scheme:cpu:3",
        "inspiral:multiprocessing-nprocesses:2",
        "ratio_build_bank:nprocesses:4",
        "pegasus_profile-ratio_group_bank:condor|request_memory:9G",
    )
    for executable, cpus in (("inspiral", "6"), ("ratio_build_bank", "4")):
        before, after = jobs_of(graph, executable)[0], jobs_of(larger, executable)[0]
        assert before.profiles["condor"]["request_cpus"] == "1"
        assert after.profiles["condor"]["request_cpus"] == cpus
        assert 400 <= megabytes(before) < megabytes(after)
    assert jobs_of(larger, "ratio_group_bank")[0].profiles["condor"]["request_memory"] == "9G"


def test_a_request_that_is_too_small_is_kept_with_a_warning(tmp_path, caplog):
    graph = generate(tmp_path, SHORT, "pegasus_profile-inspiral:condor|request_memory:200")
    assert jobs_of(graph, "inspiral")[0].profiles["condor"]["request_memory"] == "200"
    assert "[pegasus_profile-inspiral] condor|request_memory = 200 is less than" in caplog.text


def test_parts_follow_the_size_of_the_bank(tmp_path):
    graph = generate(
        tmp_path,
        SHORT,
        "workflow-ratiofilter:templates-per-part:8",
        options=["--config-delete", "workflow-ratiofilter:num-parts"],
    )
    assert len(jobs_of(graph, "ratio_build_bank")) == 11


def test_the_audit_judges_the_search_s_own_triggers(graph):
    (compare,), (stock,) = jobs_of(graph, "ratio_compare"), jobs_of(graph, "inspiral", "STOCK")
    (merge,) = jobs_of(graph, "hdf_trigger_merge", "H1-HDF_TRIGGER_MERGE_FULL_DATA")
    assert Path(stock.command[0]).name == "pycbc_inspiral"
    assert values(compare, "--ratio-file")[0] in merge.inputs
    assert stock.outputs[0] not in merge.inputs
    assert values(compare, "--bank-file") == values(stock, "--bank-file")


def test_our_later_programs_take_pycbc_s_places_unless_told_not_to(tmp_path, graph, caplog):
    theirs = generate(
        tmp_path,
        *("workflow:stop-after:statmap", "workflow-ratiofilter:after-filtering:pycbc"),
        "fit_over_param:fit-param:mchirp",
        options=["--config-delete", "workflow-coincidence:parallelization-factor"],
    )
    for name, programs in STAND_INS.items():
        jobs = jobs_of(theirs, name)[0], jobs_of(graph, name)[0]
        assert tuple(Path(job.command[0]).name for job in jobs) == programs
        assert all(megabytes(job) >= 2000 for job in jobs)
    assert len(jobs_of(theirs, "coinc")) == 1
    assert "gives templates the noise rates of others" in caplog.text
    assert not jobs_of(theirs, "ratio_compare_coincs")
    (compare,), (stock,) = jobs_of(graph, "ratio_compare_coincs"), jobs_of(graph, "coinc", "STOCK")
    assert Path(stock.command[0]).name == "pycbc_coinc_findtrigs"
    assert values(compare, "--ratio-files") == jobs_of(graph, "statmap")[0].inputs
    for option in ("--template-fraction-range", "--loudest-keep-values"):
        assert values(compare, option) == values(stock, option)


def test_the_default_audit_takes_a_hundredth_of_the_filtering(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pycbc_ratiofilter.workflow.banks.count_templates", lambda _: 3_000_000)
    monkeypatch.setattr("pycbc_ratiofilter.cli.workflow_checks._read_plain_bank", lambda _: None)
    deleted = [f"workflow-ratiofilter:audit-{option}" for option in ("jobs", "templates")]
    demo.write_inputs(tmp_path, demo.SMALL)
    with offline(tmp_path):
        assert main([*demo.search_options(demo.FULL), SHORT, "--config-delete", *deleted]) == 0
    hours = dict(re.findall(r"^  (\w+) +[\d.,]+ +([\d.]+)$", capsys.readouterr().out, re.M))
    assert float(hours["Audit"]) == pytest.approx(0.01 * float(hours["Filtering"]), rel=0.2)


def test_the_audit_leaves_out_cuts_across_templates(tmp_path, caplog):
    graph = generate(
        tmp_path,
        SHORT,
        "workflow-ratiofilter:audit-jobs:2",
        "inspiral:keep-loudest-interval:1",
        "inspiral:keep-loudest-num:2",
        "inspiral:ratio-miss-probability:1e-3",
    )
    assert "Making 1 ratio banks and not 2" in caplog.text
    searches = jobs_of(graph, "inspiral", "INSPIRAL_FULL_DATA-")
    assert [values(job, "--keep-loudest-num") for job in searches] == [["2"], ["2"]]
    compares = jobs_of(graph, "ratio_compare")
    assert [job.outputs[0][:2] for job in compares] == ["H1", "L1"]
    for compare in compares:
        (ours,) = (job for job in compare.parents if "_RATIO-" in job.outputs[0])
        (stock,) = (job for job in compare.parents if "_STOCK-" in job.outputs[0])
        assert "RATIO_BUILD_BANK" in values(ours, "--bank-file")[0]
        assert {"--ratio-miss-probability", "--ratio-pycbc-sums"} < set(ours.command)
        assert not any("-keep-loudest" in word for word in ours.command)
        assert not any(word.startswith(("--keep-loudest", "--ratio")) for word in stock.command)
        for option in (
            "--channel-name",
            "--gps-start-time",
            "--trig-start-time",
            "--trig-end-time",
        ):
            assert values(ours, option) == values(stock, option)


def test_the_audit_of_the_coincidence_leaves_out_what_pycbc_cannot_repeat(tmp_path):
    changes = "coinc-full_data:cluster-window:10", "coinc:trigger-cuts:snr:4.2:lower"
    graph = generate(tmp_path, "workflow:stop-after:statmap", *changes)
    (search,), (compare,) = jobs_of(graph, "coinc", "JOB0"), jobs_of(graph, "ratio_compare_coincs")
    repeats = jobs_of(graph, "coinc", "AUDIT")
    assert len(repeats) == 2
    assert set(repeats) < set(compare.parents)
    for job in (search, *repeats):
        assert len({"--cluster-window", "--trigger-cuts"} & set(job.command)) == 2 * (job is search)
