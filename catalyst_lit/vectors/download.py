"""Downloads that resume, retry, check their length, and fetch no more than is needed."""

from __future__ import annotations

import http.client
import os
import re
import struct
import time
import urllib.error
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import locked, write_error
from catalyst_lit.vectors.formats.raw import BINS
from catalyst_lit.vectors.reading import WEB_PAGE

CONNECT_SECONDS, READ_SECONDS = 4.0, 60.0
RETRIES = 5  # in a row without a new byte
BACK_OFF_SECONDS = 0.25
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class DownloadError(CatalystError):
    """The server cannot be reached, or does not give the file."""


@dataclass
class _Transfer:
    """The first `length` bytes of `url` (None: all of it), appended to `part`."""

    url: str
    part: Path
    length: int | None
    connected: bool = False

    @property
    def have(self) -> int:
        return self.part.stat().st_size if self.part.exists() else 0

    def run(self) -> None:
        failures = 0
        while self.length is None or self.have < self.length:
            before = self.have
            try:
                self._fetch()
                problem = "the connection ended early"
            except urllib.error.HTTPError as error:
                problem = f"HTTP {error.code} {error.reason}"
                if error.code == 416 and self.length is None:  # nothing is left to ask for
                    self.part.unlink(missing_ok=True)
                elif error.code < 500 and error.code not in (408, 429):
                    raise DownloadError(f"{self.url} answers {problem}.") from error
            except (OSError, ValueError, http.client.HTTPException) as error:
                problem = str(getattr(error, "reason", error))
                if not self.connected and not isinstance(error, ConnectionResetError):
                    raise DownloadError(f"Cannot reach {self.url} ({problem}).") from error
            failures = 0 if self.have > before else failures + 1
            if failures > RETRIES:
                raise DownloadError(f"{self.url} keeps failing ({problem}); a new run resumes it.")
            time.sleep(BACK_OFF_SECONDS * (2**failures - 1) / 2)

    def _fetch(self) -> None:
        have, last = self.have, "" if self.length is None else self.length - 1
        headers = {"Range": f"bytes={have}-{last}", "User-Agent": "catalyst-lit"}
        timeout = READ_SECONDS if self.connected else CONNECT_SECONDS
        with urllib.request.urlopen(
            urllib.request.Request(self.url, headers=headers), timeout=timeout
        ) as reply:
            self.connected = True
            if reply.headers.get_content_type() == "text/html" or WEB_PAGE.match(reply.peek(64)):
                raise DownloadError(f"{self.url} answers with an HTML page, not the data.")
            position, total = self._extent(reply)
            if self.length is None:
                if total is None:
                    raise DownloadError(f"{self.url} does not say how long it is.")
                self.length = total
                note(f"Downloading {total / 1e6:,.1f} MB from {self.url}")
            if position > have or (total is not None and total < self.length):
                raise DownloadError(f"{self.url} is cut off: it lacks bytes that are needed.")
            with progress(f"Downloading {self.url.rpartition('/')[2]}", self.length) as advance:
                advance(have)
                while chunk := reply.read1(min(1 << 20, self.length - position)):
                    fresh = chunk[max(0, have - position) :]  # a server may ignore Range
                    self._append(fresh)
                    position += len(chunk)
                    advance(len(fresh))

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


def download_prefix(url: str, target: Path, rows: int, width: int) -> None:
    """Make `target` a whole .fbin or .u8bin file of the first `rows` rows at `url`."""
    length = 8 + rows * width * BINS[target.suffix[1:]].itemsize
    with locked(target):
        if target.exists():
            return
        part = target.with_name(f"{target.name}.part")
        transfer = _Transfer(url, part, 8)
        note(f"Downloading {(length - transfer.have) / 1e6:,.1f} MB from {url}")
        transfer.run()
        with part.open("rb") as file:
            count, found_width = struct.unpack("<II", file.read(8))
        if found_width != width or count < rows:
            part.unlink()
            raise DownloadError(
                f"{url} says it has {count} rows {found_width} wide; {rows} rows {width} wide are "
                "needed. Check dataset.url and the sizes of the splits."
            )
        transfer.length = length
        transfer.run()
        _finish(part, target, struct.pack("<I", rows))
