"""Start local jobs from a process that has done the importing already.

Importing takes over a second, which is longer than most jobs work. So the workflow starts one
standby, and each script hands itself over to a worker, which is a fork of it. A script that cannot
runs as usual. A worker ends with its job, unless that job offers it for another one: then the next
station of a study finds its model's kernels loaded too.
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
import time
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
        for name in ("estimation", "influence", "fitting", "verification", "discovery", "graphs")
    ),
)
# A process with threads cannot be forked safely.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_STANDARD_FILES = 0, 1, 2
_STARTED = b"+"
_SHORT_JOB = 30.0  # seconds; a longer job gains nothing from a used worker, and may leave it large
_is_worker = False
_is_offered = False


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
            [sys.executable, "-P", "-c", f"import {__name__} as s; s.serve({listener.fileno()})"],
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
    request["path"] = sys.path[0]  # the script's folder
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


def in_worker() -> bool:
    return _is_worker


def offer_worker() -> None:
    """Declare that this job has run no code of the user's, so that another may use its process."""
    global _is_offered
    _is_offered = True


def serve(file_number: int) -> NoReturn:
    """Be the standby, for the scripts that connect to this listening socket."""
    listener = socket.socket(fileno=file_number)
    gc.disable()
    for name in _MODULES:
        with suppress(Exception):  # a job that needs it will say what is wrong
            import_module(name)
    with suppress(Exception):
        _load_kernels()
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that forks leave no zombies
    # The standby has a channel to each worker, through which it sends the connection of a job.
    busy: list[socket.socket] = []
    idle: list[socket.socket] = []
    while True:
        ready = select.select([sys.stdin, listener, *busy], [], [])[0]
        if sys.stdin in ready:
            os._exit(0)  # the workflow has ended
        for channel in [one for one in busy if one in ready]:
            busy.remove(channel)
            with suppress(OSError):
                if channel.recv(1):  # a worker that has ended sends nothing
                    idle.append(channel)
        if listener in ready:
            busy.append(idle.pop() if idle else _new_worker([listener, *busy]))
            # If that worker has died, the script finds its connection closed, and runs by itself.
            with listener.accept()[0] as connection, suppress(OSError):
                socket.send_fds(busy[-1], [_STARTED], [connection.fileno()])


def _new_worker(inherited: list[socket.socket]) -> socket.socket:
    """Fork a worker, and return the channel to it."""
    channel, workers_end = socket.socketpair()
    if os.fork():
        workers_end.close()
        return channel
    try:
        for one in (channel, *inherited):
            one.close()
        _work(workers_end)
    finally:
        os._exit(0)


def _work(channel: socket.socket) -> None:
    global _is_worker, _is_offered
    _is_worker = True
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    gc.enable()
    while files := socket.recv_fds(channel, 1, 1)[1]:
        _is_offered, started = False, time.monotonic()
        with socket.socket(fileno=files[0]) as connection:
            finished = _adopt_environment(connection)
            status = _run_script()
            finished.set()
            stays = _is_offered and not status and time.monotonic() - started < _SHORT_JOB
            if stays:
                _release_standard_files()
                channel.sendall(_STARTED)  # before the workflow learns that it may start a job
            connection.sendall(bytes([status]))
        if not stays:
            return


def _release_standard_files() -> None:
    """Whoever reads the job's output waits until no process holds it open."""
    with Path(os.devnull).open("rb+") as nothing:
        for standard in _STANDARD_FILES:
            os.dup2(nothing.fileno(), standard)


def _load_kernels() -> None:
    """Load the kernels that most jobs need, by a run of a few steps."""
    enkbs = import_module("enkbs")
    ring = enkbs.lorenz96()
    path = enkbs.simulate(ring, 0.01, 0.001, enkbs.MatlabStream(1))
    options = {"scheme": "paper", "radius": 1, "seed": enkbs.MatlabStream(1)}
    enkbs.smooth(ring, path, observe=ring.variables[1::2], **options)


def _adopt_environment(connection: socket.socket) -> threading.Event:
    """Take on the files, folder and environment of the script's process.

    The worker exits if that process dies before the returned event is set.
    """
    _, files, _, _ = socket.recv_fds(connection, 1, len(_STANDARD_FILES))
    for given, standard in zip(files, _STANDARD_FILES, strict=True):
        os.dup2(given, standard)
        os.close(given)
    with connection.makefile() as lines:
        request = json.loads(lines.readline())
    sys.argv = request["argv"]
    if request["path"] not in sys.path:
        sys.path.insert(0, request["path"])
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"] | {ADDRESS: ""})
    tempfile.tempdir = None  # to be looked up again

    finished, watched = threading.Event(), connection.dup()

    def watch() -> None:
        with watched, suppress(OSError):
            watched.recv(1)
        if not finished.is_set():
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    connection.sendall(_STARTED)
    return finished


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
