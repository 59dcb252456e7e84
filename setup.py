"""Builds the compiled modules; everything else is in pyproject.toml."""

import os
import subprocess
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The first two let loops with a choice or a square root vectorise. They change no result.
NUMERIC = ["-fno-trapping-math", "-fno-math-errno", "-O3", "-ffp-contract=fast", "-falign-loops=32"]
FLAGS = {
    "gnu": [*NUMERIC, "-g0", "-fvisibility=hidden"],
    "clang-cl": ["/std:c11", "/utf-8", *(f"/clang:{flag}" for flag in NUMERIC)],
    "msvc": ["/std:c11", "/utf-8", "/O2", "/fp:precise"],
    "other": [],
}
# Unlike CFLAGS, these come last and so can override the above, as a sanitized build must.
EXTRA_FLAGS = os.environ.get("JKFAST_CFLAGS", "").split()
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
}
# Cython generates this module. Without it, each of ours compiles its own copy of the memoryviews.
SHARED = "jkfast._kernels.shared"


def prepared(compiler) -> str:
    """Make a compiler ready for use, and return the name of the flags that it takes."""
    if compiler.compiler_type != "msvc":
        command = [*compiler.compiler_so, "-dM", "-E", "-"]
        macros = subprocess.run(command, input="", capture_output=True, text=True).stdout
        return "gnu" if "__GNUC__" in macros else "other"
    # Left to themselves, the threads of a parallel build would each do this at once.
    if not compiler.initialized:
        compiler.initialize()
    asked = os.environ.get("CC", "").strip('"')
    if "clang-cl" not in asked.lower():
        return "msvc"
    # Here setuptools ignores CC, and asks for an optimisation that only MSVC has.
    compiler.cc = asked
    compiler.compile_options = [flag for flag in compiler.compile_options if flag != "/GL"]
    return "clang-cl"


class Build(build_ext):
    def build_extensions(self) -> None:
        kind = prepared(self.compiler)
        for module in self.extensions:
            module.extra_compile_args = FLAGS[kind] + EXTRA_FLAGS
            module.extra_link_args = [] if kind in ("msvc", "clang-cl") else EXTRA_FLAGS
        super().build_extensions()


def extension(source: Path) -> Extension:
    # The vector code is linked once; the other modules reach it through a table.
    linked = sorted(Path("src_c").glob("*.c")) if source.stem == "simd" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        sources=[path.as_posix() for path in (source, *linked)],
        depends=[path.as_posix() for path in sorted(Path("src_c").glob("*.h"))],
        include_dirs=["src_c"],
    )


def extensions() -> list[Extension]:
    return cythonize(
        [*map(extension, sorted(Path("jkfast").rglob("*.pyx"))), Extension(SHARED, [])],
        shared_utility_qualified_name=SHARED,
        build_dir="build/cython",
        compiler_directives=DIRECTIVES,
    )


if __name__ == "__main__":
    setup(
        ext_modules=extensions(),
        cmdclass={"build_ext": Build},
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
