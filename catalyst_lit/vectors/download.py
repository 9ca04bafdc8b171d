"""Downloads that resume, retry, check their length, and fetch no more than is needed."""

from __future__ import annotations

import contextlib
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import locked, write_error
from catalyst_lit.vectors.formats.raw import BINS
from catalyst_lit.vectors.reading import WEB_PAGE

# A machine without a network fails to connect, which is told at once. A server may be slow.
CONNECT_SECONDS, READ_SECONDS = 5.0, 30.0
RETRIES = 6  # in a row without a new byte
BACK_OFF_SECONDS = 1.0  # before the first, and then twice as long each time: a minute in all
LONGEST_RETRY_AFTER = 600
RETRIED_STATUSES = (408, 429, *range(500, 600))
BIN_HEADER = struct.Struct("<II")  # of a .fbin or .u8bin file: its rows, and their dimension
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class DownloadError(CatalystError):
    """The server cannot be reached, or does not give the file."""


class RangeReader:
    """A RangeReader reads any bytes of a remote file. urllib3 retries a request, and this resumes a dropped body.

    A server that ignores Range sends the whole file. That reply stays open for the next read, or
    each would have to skip all that came before.
    """

    def __init__(self, url: str, known: bool = True) -> None:
        """Prepare to read `url`. A server that is `known` to exist is tried again if it cannot be reached."""
        self.url, self.known, self.length = url, known, 0
        self._reply: Any = None
        self._position = 0  # of the reply's next byte

    def close(self) -> None:
        if self._reply is not None:
            self._reply.close()
        self._reply = None

    def open(self, start: int, stop: int | None) -> None:
        """Request those bytes, and note the file's `length`, which is 0 if it is not stated."""
        import requests

        retry = requests.adapters.Retry(
            RETRIES,
            connect=None if self.known else 0,
            other=0,
            status_forcelist=RETRIED_STATUSES,
            backoff_factor=BACK_OFF_SECONDS,
            retry_after_max=LONGEST_RETRY_AFTER,
        )
        client = requests.Session()
        for scheme in ("http://", "https://"):
            client.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retry))
        headers = {
            "Range": f"bytes={start}-{'' if stop is None else stop - 1}",
            "Accept-Encoding": "identity",
        }
        self.close()
        try:
            timeout = CONNECT_SECONDS, READ_SECONDS
            self._reply = reply = client.get(
                self.url, headers=headers, timeout=timeout, stream=True
            )
        except requests.exceptions.RetryError as error:
            raise self._failing(error.args[0].reason) from error
        except requests.RequestException as error:
            reason = getattr(next(iter(error.args), None), "reason", error)
            raise DownloadError(f"Cannot reach {self.url} ({reason}).") from error
        self.known = True
        if reply.status_code == 416 and stop is None:  # nothing is left to ask for
            self._position = self.length = start
        elif not reply.ok:
            raise DownloadError(f"{self.url} answers HTTP {reply.status_code} {reply.reason}.")
        elif span := re.fullmatch(
            r"bytes (\d+)-\d+/(\d*)\*?", reply.headers.get("Content-Range", "")
        ):
            self._position, self.length = int(span[1]), int(span[2] or 0)
        else:
            self._position, self.length = 0, int(reply.headers.get("Content-Length", 0))

    def _failing(self, problem: object) -> DownloadError:
        return DownloadError(f"{self.url} keeps failing ({problem}); a new run resumes it.")

    def chunks(self, start: int, stop: int) -> Iterator[bytes]:
        from urllib3.exceptions import HTTPError

        stalls = 0
        while (before := start) < stop:
            if self._reply is None or self._position > start:
                self.open(start, stop)
            is_page = "text/html" in self._reply.headers.get("Content-Type", "")
            if not is_page and (self._position > start or 0 < self.length < stop):
                raise DownloadError(f"{self.url} is cut off: it lacks bytes that are needed.")
            with contextlib.suppress(HTTPError):
                while start < stop and (
                    chunk := self._reply.raw.read1(min(1 << 20, stop - self._position))
                ):
                    if is_page or (not self._position and WEB_PAGE.match(chunk)):
                        raise DownloadError(f"{self.url} answers with an HTML page, not the data.")
                    yield (fresh := chunk[start - self._position :])
                    start, self._position = start + len(fresh), self._position + len(chunk)
            if start < stop or self._reply.status_code != 200:
                self.close()
            if (stalls := 0 if start > before else stalls + 1) > RETRIES:
                raise self._failing("the connection ends early")

    def read(self, start: int, stop: int) -> bytes:
        return b"".join(self.chunks(start, stop))


def _fetch(reader: RangeReader, part: Path, stop: int | None) -> None:
    """Append to the file `part` until it has the first `stop` bytes or, with None, all of them."""
    have = part.stat().st_size if part.exists() else 0
    if stop is None:
        reader.open(have, None)
        if not (stop := reader.length):
            raise DownloadError(f"{reader.url} does not say how long it is.")
    try:
        with progress(f"Downloading {stop / 1e6:,.1f} MB from {reader.url}", stop) as advance:
            advance(have)
            with part.open("ab") as file:
                for chunk in reader.chunks(have, stop):
                    advance(file.write(chunk))
    except OSError as error:
        raise write_error(part, error) from error


@contextlib.contextmanager
def _downloading(url: str, target: Path) -> Iterator[tuple[RangeReader, Path]]:
    """Yield a reader and a partial file, which takes the name `target` after the block."""
    part = target.with_name(f"{target.name}.part")
    with contextlib.closing(RangeReader(url, known=False)) as reader:
        yield reader, part
    with part.open("r+b") as file:
        os.fsync(file.fileno())
    os.replace(part, target)


def download_file(url: str, target: Path, signature: bytes = b"") -> None:
    """Download a whole file, which must start with `signature`."""
    with locked(target):
        if target.exists():
            return
        with _downloading(url, target) as (reader, part):
            _fetch(reader, part, None)
            with part.open("rb") as file:
                genuine = file.read(len(signature)) == signature
            if not genuine:
                part.unlink()
                raise DownloadError(f"{url} is not a {target.suffix} file.")


def download_prefix(url: str, target: Path, rows: int, width: int) -> None:
    """Make `target` a whole .fbin or .u8bin file of the first `rows` rows at `url`."""
    with locked(target):
        if target.exists():
            return
        with _downloading(url, target) as (reader, part):
            count, found_dim = BIN_HEADER.unpack(reader.read(0, BIN_HEADER.size))
            if found_dim != width or count < rows:
                raise DownloadError(
                    f"{url} says it has {count} rows of dimension {found_dim}; {rows} rows of "
                    f"dimension {width} are needed. Check dataset.url and the sizes of the splits."
                )
            part.touch()
            with part.open("r+b") as file:
                file.write(BIN_HEADER.pack(rows, width))
            _fetch(reader, part, BIN_HEADER.size + rows * width * BINS[target.suffix[1:]].itemsize)
