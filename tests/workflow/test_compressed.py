"""A workflow on a compressed bank, run locally as far as its triggers."""

import h5py
from workflows import demo, generate, jobs_of, offline, values

from benchmarks.common.banks import compress_bank
from pycbc_ratiofilter.workflow.graph import with_ancestors
from pycbc_ratiofilter.workflow.local import run_locally


def test_the_jobs_use_the_filters_that_were_built_for_them(tmp_path):
    demo.write_inputs(tmp_path, demo.SMALL)
    with h5py.File(tmp_path / "bank.hdf", "r+") as bank:
        bank["template_hash"] = range(81)
        bank.attrs["parameters"] = list(bank)
    compress_bank(tmp_path / "bank.hdf", "IMRPhenomD", 1024, 128, 40)
    graph = generate(
        tmp_path,
        "workflow:stop-after:inspiral",
        "workflow-ratiofilter:num-parts:1",
        "inspiral:approximant:IMRPhenomD",
        "inspiral:use-compressed-waveforms:",
        "inspiral:waveform-decompression-method:inline_linear",
        "inspiral:snr-threshold:5",
    )
    (build,) = jobs_of(graph, "ratio_build_bank")
    assert values(build, "--waveform-decompression-method") == ["inline_linear"]
    search = jobs_of(graph, "inspiral", "H1-INSPIRAL")[0]
    (sampler,) = jobs_of(graph, "audit_sample")
    graph.jobs[:] = filter(with_ancestors([search, sampler]).__contains__, graph.jobs)
    with offline(tmp_path):
        run_locally(graph, tmp_path / "local", 1)
    (path,) = {each.resolve() for each in tmp_path.rglob("H1-INSPIRAL*.hdf")}
    with h5py.File(path) as file:
        recorded = file["H1/search"].attrs
        assert recorded["stored_filters"] == recorded["finished_filters"] == 81
        assert file["H1/snr"][:].min() > 5
    with h5py.File(next(tmp_path.rglob(sampler.outputs[0]))) as sample:
        assert len(sample["compressed_waveforms"]) == len(sample["mass1"]) == 20
