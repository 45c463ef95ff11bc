"""The mistakes that the generator stops, or foretells."""

import logging
import os
import re

import h5py
import numpy as np
import pycbc
import pytest
from workflows import SHORT, demo, generate, offline, run_small, write_asd

from pycbc_ratiofilter.cli.make_workflow import main


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("workflow-ratiofilter:num-part:2", "num-part is not an option. Did you mean num-parts?"),
        ("workflow-ratiofilter:num-parts:0", "[workflow-ratiofilter] num-parts = 0 must be"),
        ("workflow-ratiofilter:num-parts:82", "exceeds the bank's 81 templates"),
        ("workflow-ratiofilter:templates-per-part:9", "num-parts and templates-per-part each"),
        ("workflow-ratiofilter-bns:num-part:2", "[workflow-ratiofilter-bns] would not be read"),
        ("executables:inspiral:/bin/sh", "[executables] inspiral = /bin/sh cannot be replaced"),
        ("inspiral:snr-treshold:5", "[inspiral] snr-treshold: unrecognized arguments"),
        ("inspiral-l1:gating-method:soft", "[inspiral-l1] gating-method: argument"),
        ("inspiral-injections:order:x", "[inspiral-injections] order: argument --order"),
        ("inspiral:snr-threshold:high", "[inspiral] snr-threshold = high is not a number"),
        ("inspiral:ratio-tolerance:1e-9", "[inspiral] ratio-tolerance: --ratio-tolerance 1e-09"),
        ("inspiral:enable-q-transform:", "[inspiral] enable-q-transform: "),
        ("inspiral:approximant:TaylorF22", "of [inspiral]: Unknown approximant 'TaylorF22'"),
        ("inspiral:chisq-bins:'16", "[inspiral] chisq-bins = '16 has an unmatched quote"),
        ("inspiral:segment-start-pad:120", "leaves nothing of segment-length = 128"),
        ("inspiral:gating-file:/no/gates.txt", "[inspiral] gating-file: there is no file /no/"),
        ("inspiral:gating-file:/no/it's.txt", "[inspiral] gating-file = /no/it's.txt has"),
        ("inspiral:gating-file:/no/$HOME.txt", "holds the character '$'"),
        ("ratio_build_bank:sample-rate:4096", "[ratio_build_bank] sample-rate is taken from"),
        ("ratio_build_bank:psd-model:LIGO", "[ratio_build_bank] psd-model: argument"),
        ("ratio_build_bank:nprocesses:0", "[ratio_build_bank] nprocesses = 0 must be"),
        ("ratio_inspect_bank:verify:all", "[ratio_inspect_bank] verify: argument"),
        ("workflow-ratiofilter:after-filtering:stock", "must be ratio or pycbc"),
        ("coinc-full_data:loudest-keep-values:[6:0.5]", "[coinc] loudest-keep-values = [6:0.5]"),
        ("coinc:statistic-keywords:reference_ifos:H1,V1", "Set [coinc] statistic-keywords ="),
        ("coinc-full_data:timeslide-interval:1e-6", "The background of H1L1 would hold"),
        ("fit_over_param:smoothing-widht:1", "[fit_over_param] smoothing-widht: unrecognized"),
        ("workflow:end-time:1000000100", "No science segment of H1 is long enough"),
        (
            "workflow-matchedfilter:matchedfilter-method:WORKFLOW_MULTIPLE_IFOS",
            "matchedfilter-method = WORKFLOW_MULTIPLE_IFOS is not supported",
        ),
        ("workflow-tmpltbank:tmpltbank-pregenerated-bank:/no/bank.hdf", "/no/bank.hdf"),
    ],
)
def test_mistakes_surface_at_generation(tmp_path, capsys, change, message):
    assert run_small(tmp_path, change) == 2
    error = capsys.readouterr().err
    assert message in error.splitlines()[-1]
    assert "Traceback" not in error
    assert not list(tmp_path.glob("demo/*.dax"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--config-delete", "inspiral:segment-length"], "[inspiral] segment-length is missing"),
        (["--config-delete", "inspiral:low-frequency-cutoff"], "low-frequency-cutoff is missing"),
        (["--config-delete", "executables:coinc"], "No option 'coinc' in section: 'executables'"),
        (["--config-delete", "plot_hist-summary"], "allhists[0]"),
        (
            [
                "--config-delete",
                "dtphase",
                "--config-overrides",
                "coinc:statistic-features:phasetd",
            ],
            "phasetd without sensitive_volume",
        ),
        (["--output-dir", "my search"], "holds the character ' '"),
        (["--output-dir", "it's"], 'holds the character "\'"'),
        (["--output-dir", "$(pwd)"], "holds the character '$'"),
        (["--run-locally", "0"], "--run-locally must be at least 1"),
        (["--run-until", "coinc"], "Add --run-locally N"),
        (["--run-locally", "1", "--cache-file", "reuse.map"], "--cache-file is for Pegasus"),
        (
            ["--run-locally", "1", "--run-until", "coincs"],
            "--run-until coincs: the workflow has no",
        ),
    ],
)
def test_mistakes_on_the_command_line(tmp_path, capsys, options, message):
    demo.write_inputs(tmp_path, demo.SMALL)
    with offline(tmp_path):
        assert main([*demo.search_options(demo.FULL), *options]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_two_files_of_one_name_are_refused(tmp_path, capsys):
    changes = [
        f"inspiral-{ifo}:gating-file:{write_asd(tmp_path / ifo / 'gates.txt')}"
        for ifo in ("h1", "l1")
    ]
    assert run_small(tmp_path, *changes) == 2
    assert "[inspiral-l1] gating-file" in capsys.readouterr().err.splitlines()[-1]


def test_a_bad_bank_is_refused_and_the_folder_can_be_used_again(tmp_path, capsys):
    demo.write_inputs(tmp_path, demo.SMALL)
    for mass, status in ((np.nan, 2), (1.4, 0)):
        with h5py.File(tmp_path / "bank.hdf", "r+") as bank:
            bank["mass1"][3] = mass
        assert run_small(tmp_path, SHORT) == status
    assert "[workflow-tmpltbank] tmpltbank-pregenerated-bank, with" in capsys.readouterr().err


def test_only_the_same_search_is_resumed(tmp_path, capsys):
    generate(tmp_path, SHORT)
    resume = ["--run-locally", "1"]
    assert run_small(tmp_path, SHORT) == 2
    assert "already holds this workflow" in capsys.readouterr().err
    assert run_small(tmp_path, SHORT, "inspiral:snr-threshold:5", options=resume) == 2
    assert "[inspiral] snr-threshold was '4', and now it is '5'" in capsys.readouterr().err
    os.utime(tmp_path / "bank.hdf", (0, 0))
    assert run_small(tmp_path, SHORT, options=resume) == 2
    assert "[workflow-tmpltbank] tmpltbank-pregenerated-bank was" in capsys.readouterr().err


def test_what_would_stop_the_search_later_is_foretold(tmp_path, monkeypatch, caplog, capsys):
    generate(tmp_path, "workflow:stop-after:statmap", name="sound")
    warnings = ("min-analysis-length = 272", "coincidences of H1L1", "Set [plot_bank] f-lower")
    warnings += ("The longest template lasts about 26 s",)
    assert not any(warning in caplog.text for warning in warnings)
    printed = capsys.readouterr().out
    assert "Full data: 4 filtering jobs" in printed
    hours = dict(re.findall(r"^  (\w+) +[\d.]+ +([\d.]+)$", printed, re.M))
    assert list(hours) == [
        "Filtering",
        "Merging",
        "Fitting",
        "Coincidence",
        "Significance",
        "Audit",
        "Total",
    ]
    original = pycbc.init_logging

    def as_in_the_next_pycbc(*args, **kwargs):
        logging.root.handlers.clear()
        original(*args, **kwargs)

    monkeypatch.setattr(pycbc, "init_logging", as_in_the_next_pycbc)
    with h5py.File(tmp_path / "bank.hdf", "r+") as bank:
        del bank["f_lower"]
        bank.attrs["parameters"] = list(bank)
    generate(
        tmp_path,
        *(
            "workflow:stop-after:statmap",
            "inspiral:snr-threshold:6.5",
            "inspiral:allow-zero-padding:",
        ),
        *("workflow:end-time:1000000200", "workflow-matchedfilter:min-analysis-length:100"),
        "inspiral:segment-start-pad:20",
    )
    terminal = capsys.readouterr().err
    assert [terminal.count(warning) for warning in warnings] == [2, 1, 1, 1]
