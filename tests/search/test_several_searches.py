"""One job with several outputs, each of which must be that of a job of its own."""

from unittest.mock import patch

import pytest
from searches import (
    PSD_VARIATION,
    arguments,
    assert_identical,
    dense_masses,
    run_ours,
    write_bank,
    write_injections,
)

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search import data, run
from pycbc_ratiofilter.stock import conditioning

OPTIONS = PSD_VARIATION | {
    "fake_strain": None,
    "frame_cache": "frames.lcf",
    "sample_rate": 512,
    "psdvar_high_freq": 200,
    "autogating_threshold": 50,
    "approximant": "SPAtmplt",
    "injection_filter_rejector_chirp_time_window": 5,
    "injection_filter_rejector_match_threshold": 0.5,
    "injection_filter_rejector_coarsematch_fmax": 128,
}


def test_each_output_is_that_of_a_separate_job_and_the_set_up_is_shared(inputs):
    write_injections("other.hdf", [33.0, 90.5])
    write_bank("part.hdf", **dense_masses(9, 1.41, 0.05))
    banks = ["part.hdf", "bank.hdf", "bank.hdf", "part.hdf"]
    injections = ["injections.hdf", "other.hdf"] * 2
    outputs = [f"shared{number}.hdf" for number in range(4)]
    together = OPTIONS | {"checkpoint_interval": 100}
    for name, files in {
        "bank_file": banks,
        "injection_file": injections,
        "output": outputs,
    }.items():
        together |= {name: files[0], f"ratio_more_{name}s": files[1:]}

    def stopping_in_the_third(opt, *more, run_one=run._run_one):
        if opt.output == outputs[1]:
            raise run._Stop("by SIGTERM")
        return run_one(opt, *more)

    with patch.object(run, "_run_one", stopping_in_the_third):
        assert inspiral.main(arguments(**together)) == 77
    assert len(list(inputs.glob("*.checkpoint"))) == 2
    with (
        patch.object(conditioning, "_read_span", wraps=conditioning._read_span) as reads,
        patch.object(data, "_attach_psds", wraps=data._attach_psds) as estimates,
    ):
        assert inspiral.main(arguments(**together, require_valid_checkpoint=True)) == 0
    assert (reads.call_count, estimates.call_count) == (1, 2)
    assert not list(inputs.glob("*.checkpoint*"))
    for bank, injected, output in zip(banks, injections, outputs, strict=True):
        alone = run_ours("alone.hdf", **OPTIONS, bank_file=bank, injection_file=injected)
        assert_identical(alone, output)


@pytest.mark.parametrize(
    ("outputs", "banks", "message"),
    [
        (["b.hdf"], None, "needs --ratio-more-bank-files"),
        (None, ["heavy.hdf"], "names 1 files, and --ratio-more-outputs 0"),
        (["./a.hdf"], ["heavy.hdf"], "two searches would write"),
        (["bank.hdf"], ["heavy.hdf"], "would overwrite an input"),
        (["b.hdf"], ["absent.hdf"], "absent.hdf does not exist"),
    ],
)
def test_lists_that_cannot_work_are_refused_before_any_work(
    outputs, banks, message, inputs, capsys
):
    more = {"ratio_more_outputs": outputs, "ratio_more_bank_files": banks}
    assert inspiral.main(arguments(bank_file="bank.hdf", output="a.hdf", **more)) == 2
    assert message in capsys.readouterr().err
    assert not (inputs / "a.hdf").exists()
