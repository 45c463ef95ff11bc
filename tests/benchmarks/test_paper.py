"""The reproduction of the paper, on its small set-up."""

import pytest
from searches import dense_masses, write_bank

from benchmarks.paper import __main__ as paper
from benchmarks.paper.bank import GRID, SHOWN


def first_row(path):
    header, _, row, *_ = (
        [cell.strip() for cell in line.split("|")] for line in path.read_text().splitlines()
    )
    return dict(zip(header, row, strict=True))


def measure(folder, count, *parts):
    bank = write_bank(folder / "bank.hdf", **dense_masses(count, mchirp=1.451, spread=0.001))
    return paper.main([*parts, "--quick", "--bank-file", str(bank), "--output-folder", str(folder)])


def test_grid_of_masses_is_the_papers():
    assert [round(light / heavy, 2) for heavy, light in GRID] == [1, 1, 0.75, 0.5, 1, 0.75, 1]
    assert [*GRID[0], *SHOWN, *GRID[-1]] == pytest.approx([1, 1, 5 / 3, 5 / 3, 3, 3])


def test_every_part_writes_its_table_and_figure(tmp_path):
    assert measure(tmp_path, 12) == 0
    tables = {part: first_row(tmp_path / f"paper-{part}.md") for part in paper.PARTS}
    assert float(tables["ratio"]["Kept, s"]) < 4
    assert float(tables["length"]["Paper's: largest error"]) < 1e-4
    assert float(tables["error"]["SNR"]) > 5
    assert float(tables["error"]["Paper's: rms error"]) < 1e-4
    assert float(tables["error"]["Default: rms error"]) < 1e-4
    assert tables["storage"]["Filters sampled"] == "12"
    assert float(tables["time"]["Paper's design, ms"]) > 0
    for name in ("ratio", "length", "series"):
        assert (tmp_path / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("count", "part", "message"),
    [(12, "speed", "no part speed"), (2, "error", "too sparse"), (2, "storage", "too sparse")],
)
def test_unusable_input_is_refused(tmp_path, capsys, count, part, message):
    assert measure(tmp_path, count, part) == 2
    assert message in capsys.readouterr().err
