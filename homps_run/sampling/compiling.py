"""Compile the MPS engine in a second process, while this one compiles and runs the direct hierarchy.

The two meet only in the cache. If anything goes wrong over there, this process compiles the engine when it needs it.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import homps
from homps_core.compiled import jit

ONE_TRAJECTORY = """
import homps
homps.propagator(homps.chain(2, None), 1, 2, homps.Settings(method="mps", dt=1, cutoff=0.001))(0)
"""


@contextmanager
def mps_meanwhile(is_wanted: bool) -> Iterator[subprocess.Popen | None]:
    """The second process, if there is work for one. It ends with the context."""
    with ExitStack() as stack:
        process = None
        if is_wanted and jit.is_cold(homps.trajectory, "mps") and jit.can_keep(homps.trajectory, "mps"):
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            silent = subprocess.DEVNULL
            with suppress(OSError):
                command = [sys.executable, "-P", "-c", ONE_TRAJECTORY]
                process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=environment)
                stack.enter_context(process)
                stack.callback(process.kill)
        yield process
