"""Start local jobs from a process that has done the importing already.

Importing takes over a second, which is longer than most jobs work. So the workflow starts one
standby, and each script hands itself over to a fork of it. A script that cannot runs as usual.
"""

import atexit
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

ADDRESS = "ENKBS_STANDBY"  # in the environment; set it to "" to do without
_MODULES = (
    *("snakemake.iocontainers", "netCDF4", "pint", "scipy.spatial", "scipy.sparse.csgraph"),
    *("numba.cpython.charseq", "enkbs.paper.learning", "enkbs.paper.figures"),
    *(
        f"enkbs.api.{name}"
        for name in ("estimation", "influence", "fitting", "discovery", "graphs")
    ),
)
# A process with threads cannot be forked safely.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_STANDARD_FILES = 0, 1, 2
_STARTED = b"+"


def start() -> None:
    """Start a standby for the scripts that this process will run. It ends when this one does."""
    if sys.platform != "linux" or ADDRESS in os.environ:
        return
    until_exit = ExitStack()
    atexit.register(until_exit.close)
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        private = until_exit.enter_context(tempfile.TemporaryDirectory(prefix="enkbs"))
        address = str(Path(private) / "standby")
        listener.bind(address)
        listener.listen()
        standby = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            env=os.environ | _ONE_THREAD,
        )
        until_exit.enter_context(standby)
        until_exit.callback(standby.kill)  # it would notice the end only after its warm-up
        os.environ[ADDRESS] = address


def hand_over() -> None:
    """Have the running script run in the standby, and exit as it does. Return if there is none."""
    if not os.environ.get(ADDRESS):
        return
    request = {"argv": sys.argv, "folder": str(Path.cwd()), "environment": dict(os.environ)}
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(os.environ[ADDRESS])
            socket.send_fds(connection, [_STARTED], _STANDARD_FILES)
            connection.sendall(json.dumps(request).encode() + b"\n")
            if connection.recv(1) != _STARTED:
                return
        except OSError:
            return
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the fork gets it too, and tidies up
        status = connection.recv(1)
    if not status:
        sys.exit("The job's process was killed, perhaps for want of memory.")
    os._exit(status[0])


def _serve(listener: socket.socket) -> NoReturn:
    gc.disable()
    for name in _MODULES:
        with suppress(Exception):  # a job that needs it will say what is wrong
            import_module(name)
    with suppress(Exception):
        _load_kernels()
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that forks leave no zombies
    while True:
        if sys.stdin in select.select([sys.stdin, listener], [], [])[0]:
            os._exit(0)  # the workflow has ended
        connection, _ = listener.accept()
        if os.fork() == 0:
            try:
                listener.close()
                _adopt_environment(connection)
                connection.sendall(bytes([_run_script()]))
            finally:
                os._exit(0)
        connection.close()


def _load_kernels() -> None:
    """Load the kernels that most jobs need, by a run of a few steps."""
    enkbs = import_module("enkbs")
    ring = enkbs.lorenz96()
    path = enkbs.simulate(ring, 0.01, 0.001, enkbs.MatlabStream(1))
    options = {"scheme": "paper", "radius": 1, "seed": enkbs.MatlabStream(1)}
    enkbs.smooth(ring, path, observe=ring.variables[1::2], **options)


def _adopt_environment(connection: socket.socket) -> None:
    """Take on the files, folder and environment of the script's process, and exit if it dies."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _, files, _, _ = socket.recv_fds(connection, 1, len(_STANDARD_FILES))
    for given, standard in zip(files, _STANDARD_FILES, strict=True):
        os.dup2(given, standard)
    request = json.loads(connection.makefile().readline())
    sys.argv = request["argv"]
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"] | {ADDRESS: ""})
    tempfile.tempdir = None  # to be looked up again

    def watch() -> None:
        with suppress(OSError):
            connection.recv(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    connection.sendall(_STARTED)


def _run_script() -> int:
    """Return 0 if it succeeded, and 1 if not."""
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as ending:
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
        return 1 if ending.code else 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
    return 0


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
