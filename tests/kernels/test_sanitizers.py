"""The kernel tests again, on a build with AddressSanitizer and UndefinedBehaviorSanitizer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FLAGS = "-fsanitize=address,undefined -fno-sanitize-recover=all"
# Where FFTW is installed, PyCBC loads it with a flag at which AddressSanitizer aborts.
PYTEST = "import os, sys, pytest; del os.RTLD_DEEPBIND; sys.exit(pytest.main())"


@pytest.mark.skipif(not os.environ.get("SANITIZE"), reason="slow to build: run `make sanitize`")
def test_kernels_under_sanitizers(tmp_path):
    for name in ("pycbc_ratiofilter", "tests", "bin"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    building = os.environ | {"CFLAGS": FLAGS, "CXXFLAGS": FLAGS, "LDFLAGS": FLAGS}
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=tmp_path, env=building, check=True)
    (extension,) = (tmp_path / "pycbc_ratiofilter/kernels").glob("*.so")
    assert b"__asan_report" in extension.read_bytes()

    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    running = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    # From this folder, Python imports the sanitized copy and not the installed package.
    del running["SANITIZE"]
    tests = [
        "tests/kernels",
        "tests/stock/test_clustering.py",
        "--ignore=tests/kernels/test_build.py",
    ]
    command = [sys.executable, "-c", PYTEST, "-q", "-s", *tests]
    subprocess.run(command, cwd=tmp_path, env=running, check=True)
