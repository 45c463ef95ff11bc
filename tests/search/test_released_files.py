"""The ratio banks and checkpoints of both earlier releases. See tests/fixtures/README.md."""

import json
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from searches import DirectSearch, _run_stock_script, assert_agreement, in_child, search_attributes

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.search.checkpoints import version1
from pycbc_ratiofilter.search.checkpoints.records import MARKER

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-0.1.0"
OPTIONS = (FOLDER / "options.txt").read_text().split()
FINISHED = json.loads((FOLDER / "finished.json").read_text())
SECOND = FOLDER.with_name("format-2")
BANK_SIZE, STORED_FILTERS = 35, 28


def words(bank, output, folder=FOLDER):
    return [*OPTIONS, "--bank-file", str(folder / f"{bank}.hdf"), "--output", str(output)]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = tmp_path_factory.mktemp("released") / "pycbc.hdf"
    given = words("plain", output)
    del given[given.index("--checkpoint-interval") : given.index("--bank-file")]
    in_child(_run_stock_script, given).join()
    return output


@pytest.mark.parametrize("folder", [FOLDER, SECOND], ids=["format 1", "format 2"])
def test_the_ratio_bank_is_used_whole(folder, expected, tmp_path):
    assert inspiral.main(words("ratio", tmp_path / "out.hdf", folder)) == 0
    assert search_attributes(tmp_path / "out.hdf")["stored_filters"] == STORED_FILTERS
    assert_agreement(expected, tmp_path / "out.hdf")


@pytest.mark.parametrize(("version", "bank"), [*((1, bank) for bank in FINISHED), (2, "ratio")])
def test_a_checkpoint_opens_whole_and_the_output_says_who_wrote_it(
    version, bank, expected, tmp_path, monkeypatch
):
    output, asked, folder = tmp_path / "out.hdf", [], [FOLDER, SECOND][version - 1]
    finished = json.loads((folder / "finished.json").read_text())[bank]
    # The second release kept it in --ratio-checkpoint-dir under this very name.
    kept = tmp_path / ("." if version == 1 else "shared")
    kept.mkdir(exist_ok=True)
    checkpoint = shutil.copy(folder / f"{bank}.checkpoint", kept / "out.hdf.checkpoint")

    class OneByOne(DirectSearch):
        def __init__(self, job):
            super().__init__(job)
            self.batches = list(np.arange(len(job.bank))[:, None])

        def search(self, batch, floors=None):
            assert checkpoint.read_bytes().startswith(MARKER)
            asked.append(batch)
            return super().search(batch, floors)

    monkeypatch.setattr(run, "make_search", OneByOne)
    added = ["--require-valid-checkpoint", "--ratio-checkpoint-dir", str(tmp_path / "shared")]
    assert inspiral.main([*words(bank, output, folder), *added]) == 0
    assert sorted(asked + finished) == list(range(BANK_SIZE))
    assert json.loads(search_attributes(output)["templates_by_version"]) == {
        f"0.1.0 (checkpoint format {version})": len(finished),
        __version__: len(asked),
    }
    assert not checkpoint.exists()
    assert_agreement(expected, output)


def test_the_job_itself_finishes_a_checkpoint_but_not_another_jobs(expected, tmp_path, capsys):
    output = tmp_path / "out.hdf"
    checkpoint = shutil.copy(FOLDER / "ratio.checkpoint", tmp_path / "out.hdf.checkpoint")
    strict = [*words("ratio", output), "--require-valid-checkpoint", "--verbose"]
    assert inspiral.main([*strict, "--snr-threshold", "3.6"]) == 2
    assert "another bank, options" in capsys.readouterr().err
    assert checkpoint.read_bytes() == (FOLDER / "ratio.checkpoint").read_bytes()
    assert inspiral.main([*words("ratio", output), "--snr-threshold", "6"]) == 0
    (aside,) = tmp_path.glob("out.hdf.checkpoint.*")
    assert aside.rename(checkpoint).read_bytes() == (FOLDER / "ratio.checkpoint").read_bytes()
    assert inspiral.main(strict) == 0
    assert f"after template {len(FINISHED['ratio'])}/{BANK_SIZE}" in capsys.readouterr().err
    assert_agreement(expected, output)


@pytest.mark.parametrize(
    ("written", "loud", "trusted"),
    [([0, 1, 2], [], [0, 1, 2]), ([0, 0, 1], [], [0]), ([0, 0, 1, 2], [2], [0, 2])],
)
def test_a_batch_that_two_jobs_wrote_is_not_taken_for_the_next(written, loud, trusted, tmp_path):
    batches = list(np.arange(6).reshape(3, 2))
    with (tmp_path / "log").open("w+b") as stream:
        for batch in written:
            events = np.zeros(int(batch in loud), version1._EVENT)
            events["template_id"] = 2 * batch
            head = struct.pack("<7Q3d", len(events), 2, 0, 0, 1, 2, 0, 900.0 - batch, 0, 5e-5)
            for block in (head, events.tobytes()):
                stream.write(block + struct.pack("<I", zlib.crc32(block)))
        stream.seek(0)
        found = []
        with pytest.raises(EOFError):
            found.extend(r.rows[0] // 2 for r in version1._attributed_records(stream, batches))
    assert found == trusted
