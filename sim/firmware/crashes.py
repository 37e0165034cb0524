"""Why and where a program ended."""

import re
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

# Builds give the port's sources this folder, so that its lines can be told from the user's.
PORT_FOLDER = "/tickloc-port"
_CAUSES = {
    "SIGSEGV": "a bad memory access",
    "SIGBUS": "a bad memory access",
    "SIGFPE": "an arithmetic fault, such as a division by zero",
    "SIGILL": "an illegal instruction",
    "SIGABRT": "an abort",
}
_REPORTS = (
    re.compile(r"ERROR: (\w+Sanitizer: [\w-]+)"),
    re.compile(r"(runtime error: .*)"),
    re.compile(r"(Assertion .* failed|terminate called .*)"),
)
_NOT_THE_USERS = re.compile(rf"^({PORT_FOLDER}|/usr/include|/usr/lib|\?\?$)|/(libsanitizer|compiler-rt)/")
_LONGEST_QUOTE = 300


def cause(status: int, errors: str) -> str:
    """`status` is that of its exit, or minus a signal's number. `errors` is the end of its standard error."""
    for pattern in _REPORTS:
        if match := pattern.search(errors):
            return f"crashed: {match[1].strip()[:_LONGEST_QUOTE]}"
    last_words = "".join(f": {line[:_LONGEST_QUOTE]}" for line in errors.strip().splitlines()[-1:])
    if status >= 0:
        return f"exited with status {status}{last_words}"
    name = signal.Signals(-status).name if -status in signal.valid_signals() & set(signal.Signals) else f"{-status}"
    return (f"crashed with {_CAUSES[name]} ({name})" if name in _CAUSES else f"was ended by signal {name}") + last_words


def source_line(program: Path, addresses: list[int]) -> str:
    """Of the innermost of these calls that is in the user's code, in brackets."""
    tool = shutil.which("addr2line") or shutil.which("llvm-addr2line")
    if not addresses or not tool:
        return " (install binutils, whose addr2line gives the source line)" * bool(addresses)
    with suppress(OSError, subprocess.SubprocessError):
        command = [tool, "-e", str(program), *map(hex, addresses)]
        for place in subprocess.run(command, capture_output=True, text=True, errors="replace").stdout.splitlines():
            file, _, line = place.partition(" (discriminator")[0].rpartition(":")
            if line.isdigit() and int(line) and not _NOT_THE_USERS.search(file):
                return f" (at {Path(file).name}:{line})"
    return ""
