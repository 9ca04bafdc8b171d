"""Downloads that resume, retry, check their length, and fetch no more than is needed."""

from __future__ import annotations

import contextlib
import email.utils
import http.client
import os
import re
import struct
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import locked, write_error
from catalyst_lit.vectors.formats.raw import BINS
from catalyst_lit.vectors.reading import WEB_PAGE

# A machine without a network fails to connect, which is told at once. A server may be slow.
CONNECT_SECONDS, READ_SECONDS = 5.0, 30.0
RETRIES = 6  # in a row without a new byte
BACK_OFF_SECONDS = 1.0  # before the first, and then twice as long each time: a minute in all
LONGEST_RETRY_AFTER = 600.0
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

Reply = tuple[Any, int, int | None]  # and its `_extent`


class DownloadError(CatalystError):
    """The server cannot be reached, or does not give the file."""


class _NoConnection(OSError):
    pass


class _Http(http.client.HTTPConnection):
    """Waits briefly for the connection, and long for all that follows."""

    def connect(self) -> None:
        self.timeout = CONNECT_SECONDS
        try:
            super().connect()
        except OSError as error:
            raise _NoConnection(str(error)) from error
        self.sock.settimeout(READ_SECONDS)


class _Https(http.client.HTTPSConnection, _Http):
    """Its handshake comes after `_Http.connect`."""


class _Handler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    def http_open(self, request: urllib.request.Request) -> Any:
        return self.do_open(_Http, request)

    def https_open(self, request: urllib.request.Request) -> Any:
        return self.do_open(_Https, request)


def _retry_after(text: str) -> float:
    """The seconds that the header asks for: it has a number or a date."""
    if text.strip().isdecimal():
        return float(text)
    with contextlib.suppress(ValueError):
        return email.utils.parsedate_to_datetime(text).timestamp() - time.time()
    return 0.0


@dataclass
class _Transfer:
    """The first `length` bytes of `url` (None: all of it), appended to `part`."""

    url: str
    part: Path
    length: int | None
    connected: bool = False
    shown: bool = True
    start: int = 0  # of the bytes that are wanted
    _advance: Callable[[float], None] | None = None

    @property
    def have(self) -> int:
        return self.part.stat().st_size if self.part.exists() else 0

    def run(self) -> None:
        failures, self._advance = 0, None
        with contextlib.ExitStack() as self._bar:
            while self.length is None or self.have < self.length:
                before, (problem, asked) = self.have, self._attempt()
                failures = 0 if self.have > before else failures + 1
                if failures > RETRIES or asked > LONGEST_RETRY_AFTER:
                    later = f" in {asked / 60:.0f} minutes" * (asked > 60)
                    raise DownloadError(
                        f"{self.url} keeps failing ({problem}); a new run{later} resumes it."
                    )
                if failures and (wait := max(asked, BACK_OFF_SECONDS * 2 ** (failures - 1))):
                    note(f"  {problem}. Trying again in {wait:.0f} s.")
                    time.sleep(wait)

    def _attempt(self) -> tuple[str, float]:
        """What ended it, and how long the server asks us to wait."""
        try:
            self._fetch()
        except urllib.error.HTTPError as error:
            problem, self.connected = f"HTTP {error.code} {error.reason}", True
            if error.code == 416 and self.length is None:  # nothing is left to ask for
                self.part.unlink(missing_ok=True)
            elif error.code < 500 and error.code not in (408, 429):
                raise DownloadError(f"{self.url} answers {problem}.") from error
            return problem, _retry_after(error.headers.get("Retry-After", ""))
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            if not self.connected and not isinstance(cause, TimeoutError | ConnectionResetError):
                raise DownloadError(f"Cannot reach {self.url} ({cause}).") from error
            return str(cause), 0.0
        return "the connection ended early", 0.0

    def _reply(self) -> Reply:
        last = "" if self.length is None else self.length - 1
        headers = {"Range": f"bytes={self.have}-{last}", "User-Agent": "catalyst-lit"}
        request = urllib.request.Request(self.url, headers=headers)
        with contextlib.ExitStack() as stack:
            reply = stack.enter_context(urllib.request.build_opener(_Handler).open(request))
            self.connected = True
            if reply.headers.get_content_type() == "text/html" or WEB_PAGE.match(reply.peek(64)):
                raise DownloadError(f"{self.url} answers with an HTML page, not the data.")
            stack.pop_all()
        return reply, *self._extent(reply)

    def _let_go(self, reply: Any, total: int | None) -> None:
        reply.close()

    def _fetch(self) -> None:
        have, (reply, position, total) = self.have, self._reply()
        with contextlib.ExitStack() as stack:
            stack.callback(self._let_go, reply, total)
            if self.length is None:
                if total is None:
                    raise DownloadError(f"{self.url} does not say how long it is.")
                self.length = total
            if position > have or (total is not None and total < self.length):
                raise DownloadError(f"{self.url} is cut off: it lacks bytes that are needed.")
            if self._advance is None:  # one bar for all attempts
                label = f"Downloading {(self.length - self.start) / 1e6:,.1f} MB from {self.url}"
                bar = progress(label, self.length - self.start, minor=not self.shown)
                self._advance = self._bar.enter_context(bar)
                self._advance(have - self.start)
            while chunk := reply.read1(min(1 << 20, self.length - position)):
                fresh = chunk[max(0, have - position) :]  # a server may ignore Range
                self._append(fresh)
                position += len(chunk)
                self._advance(len(fresh))

    @staticmethod
    def _extent(reply: Any) -> tuple[int, int | None]:
        """Where the reply starts in the file, and the file's length if it is stated."""
        if span := re.fullmatch(
            r"bytes (\d+)-\d+/(\d+|\*)", reply.headers.get("Content-Range", "")
        ):
            return int(span[1]), None if span[2] == "*" else int(span[2])
        return 0, reply.length

    def _append(self, chunk: bytes) -> None:
        try:
            with self.part.open("ab") as file:
                file.write(chunk)
        except OSError as error:
            raise write_error(self.part, error) from error


class RangeReader(_Transfer):
    """Any bytes of a file, into memory.

    A server that ignores Range sends the whole file. That reply stays open for the next read, or
    each would have to skip all that came before.
    """

    def __init__(self, url: str, known: bool = True) -> None:
        """A server that is `known` to exist is tried again if it cannot be reached."""
        super().__init__(url, Path(), None, known, shown=False)
        self._bytes = bytearray()
        self._kept: Reply | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._kept:
            self._kept[0].close()
        self._kept = None

    @property
    def have(self) -> int:
        return self.start + len(self._bytes)

    def read(self, start: int, stop: int) -> bytearray:
        self.start, self.length, self._bytes = start, stop, bytearray()
        self.run()
        read, self._bytes = self._bytes, bytearray()
        return read

    def _append(self, chunk: bytes) -> None:
        self._bytes += chunk

    def _reply(self) -> Reply:
        if not self._kept or self._kept[1] > self.have:
            self.__exit__()
        kept, self._kept = self._kept, None
        return kept or super()._reply()

    def _let_go(self, reply: Any, total: int | None) -> None:
        if reply.status == http.HTTPStatus.OK and self.have == self.length:
            self._kept = reply, self.have, total
        else:
            reply.close()


def _finish(part: Path, target: Path, header: bytes = b"") -> None:
    with part.open("r+b") as file:
        file.write(header)
        file.flush()
        os.fsync(file.fileno())
    os.replace(part, target)


def download_hdf5(url: str, target: Path) -> None:
    with locked(target):
        if target.exists():
            return
        part = target.with_name(f"{target.name}.part")
        _Transfer(url, part, None).run()
        with part.open("rb") as file:
            genuine = file.read(8) == HDF5_SIGNATURE
        if not genuine:
            part.unlink()
            raise DownloadError(f"{url} is not an HDF5 file.")
        _finish(part, target)


def download_table(url: str, target: Path) -> None:
    """A whole file, such as a ground truth. Its reader checks it."""
    with locked(target):
        if not target.exists():
            _Transfer(url, part := target.with_name(f"{target.name}.part"), None).run()
            _finish(part, target)


def download_prefix(url: str, target: Path, rows: int, width: int) -> None:
    """Make `target` a whole .fbin or .u8bin file of the first `rows` rows at `url`."""
    length = 8 + rows * width * BINS[target.suffix[1:]].itemsize
    with locked(target):
        if target.exists():
            return
        part = target.with_name(f"{target.name}.part")
        transfer = _Transfer(url, part, 8, shown=False)
        transfer.run()
        with part.open("rb") as file:
            count, found_width = struct.unpack("<II", file.read(8))
        if found_width != width or count < rows:
            part.unlink()
            raise DownloadError(
                f"{url} says it has {count} rows {found_width} wide; {rows} rows {width} wide are "
                "needed. Check dataset.url and the sizes of the splits."
            )
        transfer.length, transfer.shown = length, True
        transfer.run()
        _finish(part, target, struct.pack("<I", rows))
