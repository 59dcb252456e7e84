"""Builds the compiled modules; everything else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FLAGS = [
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    # These let loops with a choice or a square root vectorise. They change no result.
    "-fno-trapping-math",
    "-fno-math-errno",
    "-falign-loops=32",
    "-fvisibility=hidden",
]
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


def extension(source: Path) -> Extension:
    # The vector code is linked once; the other modules reach it through a table.
    linked = sorted(Path("src_c").glob("*.c")) if source.stem == "simd" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        sources=[path.as_posix() for path in (source, *linked)],
        depends=[path.as_posix() for path in sorted(Path("src_c").glob("*.h"))],
        include_dirs=["src_c"],
        extra_compile_args=FLAGS + EXTRA_FLAGS,
        extra_link_args=EXTRA_FLAGS,
    )


setup(
    ext_modules=cythonize(
        [
            *map(extension, sorted(Path("jkfast").rglob("*.pyx"))),
            Extension(
                SHARED, [], extra_compile_args=FLAGS + EXTRA_FLAGS, extra_link_args=EXTRA_FLAGS
            ),
        ],
        shared_utility_qualified_name=SHARED,
        build_dir="build/cython",
        compiler_directives=DIRECTIVES,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
