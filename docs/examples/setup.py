"""Builds the two examples: python setup.py build_ext --inplace."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import jkfast

# Cython looks for the .pxd on sys.path, where an editable install does not put it.
packages = str(Path(jkfast.__file__).parents[1])

setup(
    name="jkfast-examples",
    ext_modules=[
        Extension("from_c", ["from_c.c"], include_dirs=[jkfast.get_include()]),
        *cythonize("from_cython.pyx", include_path=[packages], language_level=3),
    ],
)
