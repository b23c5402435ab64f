"""How far today's numbers may be from recorded ones: only in their last digits on the platform that recorded them.

Another processor or library rounds differently, so there the numbers need only be close.
"""

import json
import platform
import zlib
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding
import numpy as np

LIBRARIES = ("numpy", "scipy", "numba", "torch", "stable-baselines3", "sb3-contrib")
RECORD = Path(__file__).with_name("v0.3.0") / "platform.json"


def this_platform():
    """What decides the last bits of a result, apart from our own code."""
    # NumPy and its BLAS choose their routines as they start, so a sample of their work tells more than a version.
    matrix = np.random.default_rng(0).random((40, 40))
    sample = np.log(np.exp(matrix) @ matrix)
    return {
        "processor": llvmlite.binding.get_host_cpu_name(),
        "libc": " ".join(platform.libc_ver()),
        "libraries": {name: version(name) for name in LIBRARIES},
        "checksum": zlib.crc32(sample.tobytes()),
    }


IS_EXACT = RECORD.exists() and json.loads(RECORD.read_text()) == this_platform()


def allowed(tolerance):
    """The given tolerance, or what another order of summing gives on the platform that recorded the newest release."""
    return 1e-11 if IS_EXACT else tolerance
