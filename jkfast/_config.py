"""Facts about this installation."""

import os
import platform

import numpy as np
import scipy

from jkfast._kernels import simd
from jkfast._rows.cores import default_workers
from jkfast._version import __version__


def get_include() -> str:
    """The folder that holds jkfast.h, for building C extensions on jkfast's kernels.

    Examples
    --------
    >>> import os
    >>> import jkfast as jk
    >>> os.listdir(jk.get_include())
    ['jkfast.h']
    """
    return os.path.join(os.path.dirname(__file__), "include")


def show_config() -> None:
    """Print the versions, the instruction set in use, and the default number of threads.

    Examples
    --------
    >>> import jkfast as jk
    >>> jk.show_config()
    jkfast ...
    instruction set: ...
    threads: ...
    """
    print(
        f"jkfast {__version__} on Python {platform.python_version()}, {platform.system()} "
        f"{platform.machine()}, with NumPy {np.__version__} and SciPy {scipy.__version__}\n"
        f"instruction set: {simd.active()} (of {', '.join(simd.supported())})\n"
        f"threads: {default_workers()}"
    )
