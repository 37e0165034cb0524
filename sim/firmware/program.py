"""A program's process, and the simulator's end of the link to it."""

import errno
import mmap
import os
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from sim.firmware import crashes, link
from sim.firmware.chips.registers import IMAGE_SIZE
from sim.utilities.errors import InputError

# A sanitizer's report must end in a signal, for the port to tell where and when.
_SANITIZERS = {
    "ASAN_OPTIONS": "abort_on_error=1:detect_leaks=0:detect_stack_use_after_return=0:symbolize=0:handle_abort=0",
    "UBSAN_OPTIONS": "abort_on_error=1:halt_on_error=1:handle_abort=0",
}
# What a program may need of the user's environment in order to start.
_INHERITED = ("PATH", "HOME", "LD_LIBRARY_PATH", "PYTHONPATH", "VIRTUAL_ENV", "TMPDIR")
_ERRORS_KEPT = 20_000
# The seconds that a program gets to say where it stands, or to finish exiting.
_GRACE = 2.0


class Program:
    """It is stopped if it sends nothing for `patience` seconds of real time."""

    def __init__(self, path: Path, variables: Mapping[str, str], patience: float) -> None:
        if sys.platform != "linux":
            raise InputError("firmware runs on Linux only; on Windows use WSL, and on macOS a container")
        self.path, self._patience = path, patience
        # The requests that have come, the next one last, and the start of another.
        self._requests: list[link.Request] = []
        self._unparsed = b""
        self.is_stuck = False
        with ExitStack() as stack:
            try:
                self._start(stack, variables)
            except OSError as error:
                raise InputError(f"cannot start {path}: {_start_failure(error)}") from None
            self._resources = stack.pop_all()

    def _start(self, stack: ExitStack, variables: Mapping[str, str]) -> None:
        self._errors: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with open(os.memfd_create("registers"), "r+b") as shared:
            shared.truncate(IMAGE_SIZE)
            self.image = stack.enter_context(mmap.mmap(shared.fileno(), IMAGE_SIZE))
            inherited = {name: os.environ[name] for name in _INHERITED if name in os.environ}
            environment = {**inherited, **_SANITIZERS, **variables, "TICKLOC_IMAGE": str(shared.fileno())}
            # In a session of its own it gets no Ctrl-C, and whatever it starts is stopped with it.
            self._process = subprocess.Popen(
                [self.path],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=environment,
                pass_fds=[shared.fileno()],
                start_new_session=True,
            )
        stack.enter_context(self._process)
        stack.callback(self._kill)
        assert self._process.stdin
        assert self._process.stdout
        self._input, self._output = self._process.stdin.fileno(), self._process.stdout.fileno()
        self._poll = select.poll()
        self._poll.register(self._output, select.POLLIN)

    def _kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)

    def stop(self) -> None:
        self._resources.close()

    def reply(self, data: bytes) -> None:
        try:  # noqa: SIM105
            os.write(self._input, data)
        except BrokenPipeError:
            pass

    def request(self) -> link.Request:
        """The next one. If the program has gone without a word, that is an END with its exit status."""
        while not self._requests:
            if not (more := self._read()):
                return link.END, self._exit_status() % 2**32, 0, b"", b"", 0
            self._parse(self._unparsed + more)
        return self._requests.pop()

    def _parse(self, received: bytes) -> None:
        at, found, unpack, head = 0, self._requests, link.REQUEST.unpack_from, link.REQUEST.size
        while at + head <= len(received):
            kind, header_size, size, argument, time = unpack(received, at)
            if kind > link.END:
                raise self.foreign()
            middle = at + head + header_size
            if (end := middle if kind == link.READ else middle + size) > len(received):
                break
            found.append((kind, argument, time, received[at + head : middle], received[middle:end], size))
            at = end
        found.reverse()
        self._unparsed = received[at:]

    def _read(self) -> bytes:
        if not self._poll.poll(1000 * self._patience):
            if self.is_stuck:
                self._kill()
                return b""
            # The port answers this as it does a crash.
            self._process.send_signal(signal.SIGABRT)
            self.is_stuck, self._waited, self._patience = True, self._patience, _GRACE
            return self._read()
        return os.read(self._output, 1 << 16)

    def _exit_status(self) -> int:
        try:
            return self._process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            self._kill()
            return self._process.wait()

    def foreign(self) -> InputError:
        return InputError(
            f"{self.path.name} does not speak version {link.VERSION} of the link; build it with tickloc firmware build"
        )

    def failure(self, status: int, calls: bytes) -> InputError:
        """From an END's argument and data."""
        addresses = [int.from_bytes(calls[at : at + 8], "little") for at in range(0, len(calls), 8)]
        if self.is_stuck:
            cause = (
                f"was silent for {self._waited:g} s of real time, in a system call or in code that was built elsewhere"
            )
        else:
            self._errors.seek(max(self._errors.seek(0, os.SEEK_END) - _ERRORS_KEPT, 0))
            cause = crashes.cause(status - (status >> 31 << 32), self._errors.read().decode(errors="replace"))
        return InputError(f"{self.path.name} {cause}{crashes.source_line(self.path, addresses)}")


def _start_failure(error: OSError) -> str:
    if error.errno == errno.EMFILE:
        return "too many files are open, as each program takes four; raise the limit with ulimit -n"
    if error.errno in (errno.ENOEXEC, errno.EACCES):
        return "it is no program that this computer can run; build it from its sources with tickloc firmware build"
    return error.strerror or str(error)
