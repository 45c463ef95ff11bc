"""The build holds every set of kernels, whichever compiler made it and wherever it ran."""

import platform
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from pycbc_ratiofilter.kernels import _native, instruction_sets

pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="needs Linux on x86-64"
)

NEEDED_FLAGS = {
    "avx512": {"avx512f", "avx512dq", "avx512vl", "avx512bw"},
    "avx2": {"avx2", "fma", "bmi1"},
    "portable": set(),
}


def test_all_kernels_that_the_processor_can_run_are_offered():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    assert instruction_sets() == [name for name, needed in NEEDED_FLAGS.items() if needed <= flags]


@pytest.mark.skipif(shutil.which("objdump") is None, reason="needs objdump")
def test_the_vector_kernels_use_their_whole_registers():
    code = subprocess.check_output(["objdump", "-d", _native.__file__], text=True)
    # Fused multiply-adds of floats, and the scan's 16-bit products.
    used = set(re.findall(r"\t(vfmadd|vpmulhrsw)\w* .*%([yz]mm)\d+$", code, re.MULTILINE))
    assert used == {(name, width) for name in ("vfmadd", "vpmulhrsw") for width in ("ymm", "zmm")}
