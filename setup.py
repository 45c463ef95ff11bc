"""The parts of the build that pyproject.toml cannot state."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("pycbc_ratiofilter/kernels")


def files(folder, pattern):
    return sorted(path.as_posix() for path in folder.glob(pattern))


# No -march flag: each source file selects its own instruction set, and the choice among them is
# made at run time, so one wheel runs on every x86-64 processor.
native = Extension(
    "pycbc_ratiofilter.kernels._native",
    sources=files(KERNELS, "*.pyx") + files(KERNELS, "native/*.cpp"),
    depends=files(KERNELS, "native/*.hpp") + files(KERNELS, "*.pxd"),
    include_dirs=[KERNELS.as_posix()],
    language="c++",
    extra_compile_args=[
        "-std=c++17",
        # Instrumented code takes many minutes to optimise fully.
        "-O1" if "-fsanitize" in os.environ.get("CFLAGS", "") else "-O3",
        "-g0",
        "-ffp-contract=fast",
        "-fno-math-errno",
        "-Wno-psabi",
        "-Wno-uninitialized",  # GCC 12 warns of its own AVX-512 header
        "-Wno-maybe-uninitialized",
        "-Wno-unknown-warning-option",  # Clang lacks the one above
    ],
)

setup(
    ext_modules=cythonize([native], build_dir="build/cython"),
    scripts=files(Path("bin"), "pycbc_*"),
)
