import signal

import h5py
from ratio_banks import build, write_bank
from searches import in_child

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.hdf_text import check_text_heap


def read_all_that_pass(content, target):
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(30)
    start, refused = content.index(b"GCOL"), 0
    for position in range(start, start + 200):
        for bit in (0, 3, 6):
            damaged = bytearray(content)
            damaged[position] ^= 1 << bit
            target.write_bytes(damaged)
            try:
                check_text_heap(target)
                with h5py.File(target) as file:
                    file.attrs["parameters"]
            except InputError:
                refused += 1
            except (OSError, RuntimeError):
                pass
    assert refused


def test_no_flipped_bit_in_the_list_of_columns_can_hang_a_reader(tmp_path):
    bank = build(write_bank(tmp_path / "plain.hdf", size=4), tmp_path / "ratio.hdf")
    check_text_heap(bank)
    child = in_child(read_all_that_pass, bank.read_bytes(), tmp_path / "damaged.hdf")
    child.join()
    assert child.exitcode == 0
