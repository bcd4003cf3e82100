"""Compile C source to a shared library, and keep it on disk under a hash of its content."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import platformdirs

from ocp._support._errors import CompilerWarning

_BASE_FLAGS = ("-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math")
_DIGEST_BYTES = 32
_QUIET_SECONDS = 8.0  # of compiling, between two messages
_ABANDONED_SECONDS = 3600.0


def compiler() -> tuple[str, ...] | None:
    """The command in $CC, or else the first of cc, gcc and clang on the path."""
    stated = os.environ.get("CC", "").strip()
    commands = [["cc"], ["gcc"], ["clang"]]
    if stated:
        commands = [[stated] if Path(stated).is_file() else shlex.split(stated)]
    return next((tuple(command) for command in commands if shutil.which(command[0])), None)


def cache_directory() -> Path:
    """$OCP_CACHE_DIR or the user's cache folder; a temporary folder if that one is not private and writable."""
    directory = Path(os.environ.get("OCP_CACHE_DIR") or platformdirs.user_cache_dir("stochastic-ocp")) / "kernels"
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = directory.stat()
        # Whoever else can write here could have this process run their code.
        private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        if private and os.access(directory, os.W_OK):
            return directory
    except OSError:
        pass
    return _temporary_directory()


def library(
    content: str,
    write_source: Callable[[], str],
    flags: Sequence[str],
    tuning: Sequence[str] = (),
    *,
    only_cached: bool = False,
) -> Path | None:
    """The path of a loadable library, or None, with one warning a process, if it cannot be compiled.

    Args:
        content: Determines the source. It is all that is hashed, so a cached library costs no generation.
        flags: For the compiler.
        tuning: Further flags, dropped if the compiler rejects them.
        only_cached: None, with no warning, unless it is there already.
    """
    command = compiler()
    if command is None:
        if not only_cached:
            _warn_once("no C compiler was found (set CC to name one)")
        return None
    identity = "\0".join([content, *command, *flags, *tuning, _processor()])
    path = cache_directory() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    try:
        if not _is_whole(path):
            if only_cached:
                return None
            _build(path, write_source(), [[*command, *flags, *tuning], [*command, *flags]])
        ctypes.CDLL(str(path))
    except OSError as error:
        _warn_once(f"a kernel could not be built ({error})")
        return None
    return path


def _build(path: Path, source: str, commands: list[list[str]]) -> None:
    """Build apart and rename, so that another process sees the whole library or none.

    The source is piped in, so even a process that is killed leaves no folder.
    """
    _remove_abandoned(path.parent)
    built = path.with_name(f"{path.stem}.{secrets.token_hex(4)}.partial")
    try:
        for command in commands:
            status, messages = _compile([*command, *_BASE_FLAGS, "-x", "c", "-", "-o", str(built), "-lm"], source)
            if status == 0:
                break
        else:
            raise OSError(f"{command[0]} failed: {messages.strip()[-300:]}")
        binary = built.read_bytes()
        built.write_bytes(binary + hashlib.sha256(binary).digest())
        built.replace(path)
    finally:
        built.unlink(missing_ok=True)


def _compile(arguments: list[str], source: str) -> tuple[int, str]:
    """The compiler's status and messages. It has a process group of its own, so that its helpers stop with it."""
    started = time.monotonic()
    with tempfile.TemporaryFile() as text:
        text.write(source.encode())
        text.seek(0)
        pipes: dict[str, Any] = {"stdin": text, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(arguments, **pipes, text=True, errors="replace", start_new_session=True) as process:
            try:
                while True:
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        messages, _ = process.communicate(timeout=_QUIET_SECONDS)
                        return process.returncode, messages
                    seconds = time.monotonic() - started
                    print(
                        f"ocp: compiling the equations, {seconds:.0f} s so far; the result is cached", file=sys.stderr
                    )
            finally:
                if process.poll() is None:
                    _stop(process)


def _stop(process: subprocess.Popen[str]) -> None:
    if hasattr(os, "killpg"):
        os.killpg(process.pid, signal.SIGTERM)
    else:
        process.terminate()


def _remove_abandoned(directory: Path) -> None:
    """What killed processes left. Earlier releases built in folders."""
    for leftover in (*directory.glob("*.partial"), *directory.glob("tmp*")):
        with contextlib.suppress(OSError):
            if time.time() - leftover.stat().st_mtime > _ABANDONED_SECONDS:
                (shutil.rmtree if leftover.is_dir() else Path.unlink)(leftover)


def _is_whole(path: Path) -> bool:
    """Each library ends in its own digest, because loading a truncated one can crash the process."""
    try:
        stored = path.read_bytes()
    except OSError:
        return False
    return hashlib.sha256(stored[:-_DIGEST_BYTES]).digest() == stored[-_DIGEST_BYTES:]


@functools.cache
def _processor() -> str:
    """Kernels are tuned to the processor, and a home folder may be shared by unlike machines."""
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
            features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        features = platform.node()
    return platform.machine() + features


@functools.cache
def _temporary_directory() -> Path:
    directory = tempfile.mkdtemp(prefix="ocp-kernels-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return Path(directory)


_warned: list[str] = []


def _warn_once(reason: str) -> None:
    if not _warned:
        _warned.append(reason)
        message = f"{reason}; using CasADi's interpreter, which gives the same results more slowly"
        warnings.warn(message, CompilerWarning, stacklevel=2)
