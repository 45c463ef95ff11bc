"""The parts of the build that pyproject.toml cannot state."""

import os
import subprocess
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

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


class BuildKernels(build_ext):
    def build_extensions(self):
        # GCC copies a pair of vectors in pieces of 16 bytes, which stalls the next load of either.
        # From version 12 it can be told not to.
        wide_copies = ["-mmove-max=512", "-mstore-max=512"]
        trial = [*self.compiler.compiler_so, *wide_copies, "-xc++", "-fsyntax-only", "-"]
        if not subprocess.run(trial, input=b"", capture_output=True).returncode:
            for extension in self.extensions:
                extension.extra_compile_args += wide_copies
        super().build_extensions()


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize([native], build_dir="build/cython"),
    scripts=files(Path("bin"), "pycbc_*"),
)
