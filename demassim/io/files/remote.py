"""A file on a server, held to the version that was first seen. No message here shows the address that is fetched."""

import io
import os
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar, cast

from demassim.core.errors import InputError
from demassim.io.files.addresses import address_of, count_fetched, is_remote, learnt

if TYPE_CHECKING:
    import requests

Result = TypeVar("Result")

PATIENCE = 30  # seconds without a byte
PAUSES = (0.2, 1.0, 4.0)  # seconds before each further try
_BLOCK = 2**15
_MOST_KEPT_BYTES = 2**26
_SIGNED_FOR = 24 * 3600  # seconds
_PASSING = (408, 429, 500, 502, 503, 504)
_REFUSED = "Check your credentials, and that a signed address has not expired."
_FIXES = {401: _REFUSED, 403: _REFUSED, 404: "Check the address."}


class FetchError(InputError):
    """A file could not be fetched. That says nothing about what it holds."""


class PassingError(FetchError):
    """Another try may work."""


def retrying(work: Callable[[], Result]) -> Result:
    for pause in PAUSES:
        try:
            return work()
        except PassingError:
            time.sleep(pause)
    return work()


def fetch(path: Path, url: str, headers: dict[str, str], most: int | None = None) -> tuple["requests.Response", bytes]:
    """The reply, and at `most` so many of its bytes."""
    import requests

    def once() -> tuple[requests.Response, bytes]:
        try:
            with _session(os.getpid()).get(url, headers=headers, timeout=PATIENCE, stream=True) as reply:
                check_status(path, reply.status_code)
                data = reply.content if most is None else next(reply.iter_content(most), b"")
            count_fetched(len(data))
            return reply, data
        except requests.exceptions.SSLError:
            raise FetchError(f"{path}: the server's certificate is not trusted. Check REQUESTS_CA_BUNDLE.") from None
        except requests.RequestException:
            raise broken_off(path) from None

    return retrying(once)


def broken_off(path: Path) -> PassingError:
    return PassingError(
        f"{path}: the server could not be reached, broke off, or sent nothing for {PATIENCE} s. Check the address and "
        "your connection, and try again."
    )


def not_for_a_vrt(path: Path) -> InputError:
    return InputError(f"{path}: a .vrt cannot point to a network. Write a .tif, with --extent survey.")


def check_status(path: Path, status: int) -> None:
    if status == HTTPStatus.PRECONDITION_FAILED:
        raise _changed(path)
    if status >= HTTPStatus.MULTIPLE_CHOICES:
        phrase = next((f" {each.phrase}" for each in HTTPStatus if each == status), "")
        other = "Try again later." if status in _PASSING else "Check the address, and for S3 also AWS_REGION."
        kind = PassingError if status in _PASSING else FetchError
        raise kind(f"{path}: the server answered {status}{phrase}. {_FIXES.get(status, other)}")


def _changed(path: Path) -> FetchError:
    return FetchError(f"{path}: it changed on the server while it was read. Run the command again.")


@lru_cache(1)
def _session(process: int) -> "requests.Session":
    """One for each `process`, since a fork must not share its parent's sockets."""
    import requests

    return requests.Session()


@dataclass(frozen=True)
class Remote:
    """It can be pickled. `start` is its first bytes, and `condition` the header that pins its version."""

    path: Path
    url: str = field(repr=False)
    size: int
    condition: tuple[tuple[str, str], ...]
    has_ranges: bool
    start: bytes = field(repr=False)
    # GDAL remembers an address's bytes, and its failures, for as long as the process lives.
    visit: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def version(self) -> str:
        """One that the server gives no ETag or date is new every time."""
        return f"{self.size} {self.condition[0][1]}" if self.condition else self.visit

    def check_ranges(self) -> None:
        if not self.has_ranges:
            raise FetchError(
                f"{self.path}: its server ignores requests for a part of it. Download it, and name the copy."
            )

    def read(self, start: int, stop: int) -> bytes:
        if stop <= len(self.start):
            return self.start[start:stop]
        key = self.visit, start, stop
        if key in learnt:
            return cast(bytes, learnt[key])
        reply, data = fetch(self.path, self.url, {"Range": f"bytes={start}-{stop - 1}", **dict(self.condition)})
        if _described(reply) != (self.size, self.condition) or len(data) != stop - start:
            raise _changed(self.path)
        # Headers and the upper levels of an octree are asked for again and again.
        if (kept := learnt.get("bytes", 0) + len(data)) <= _MOST_KEPT_BYTES:
            learnt.update({key: data, "bytes": kept})
        return data

    def check_unchanged(self) -> None:
        if _described(fetch(self.path, self.url, {"Range": "bytes=0-0"}, 1)[0]) != (self.size, self.condition):
            raise _changed(self.path)

    def open(self, mode: str = "rb", buffering: int = _BLOCK // 8) -> BinaryIO:
        """As a path's."""
        self.check_ranges()
        return io.BufferedReader(_Ranges(self), buffering) if buffering else cast(BinaryIO, _Ranges(self))

    def gdal_name(self) -> str:
        return f"/vsicurl/{self.url}#{self.visit}"

    def gdal_options(self) -> dict[str, Any]:
        return {
            "CPL_VSIL_CURL_ALLOWED_FILENAME": self.gdal_name(),  # so neither sidecars nor what the file may name
            "CPL_VSIL_CURL_USE_HEAD": "?" not in self.url,  # an address is signed for GET alone
            "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
            "GDAL_INGESTED_BYTES_AT_OPEN": _BLOCK,
            "GDAL_HTTP_HEADERS": "".join(f"{name}: {value}\r\n" for name, value in self.condition),
            "GDAL_HTTP_CONNECTTIMEOUT": PATIENCE,
            "GDAL_HTTP_LOW_SPEED_TIME": PATIENCE,
            "GDAL_HTTP_LOW_SPEED_LIMIT": 1,
        }


class _Ranges(io.RawIOBase):
    def __init__(self, remote: Remote) -> None:
        self._remote, self._position = remote, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._remote.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._remote.size)
        data = self._remote.read(self._position, stop) if stop > self._position else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def remote_at(path: Path) -> Remote:
    if path not in learnt:
        url = url_of(path)
        reply, start = fetch(path, url, {"Range": f"bytes=0-{_BLOCK - 1}", "Accept-Encoding": "identity"}, _BLOCK)
        size, condition = _described(reply)
        learnt[path] = Remote(path, url, size, condition, reply.status_code == HTTPStatus.PARTIAL_CONTENT, start)
    return cast(Remote, learnt[path])


def located(path: Path) -> Path | Remote:
    """Something to `open`, from any folder and in any process."""
    return remote_at(path) if is_remote(path) else path.absolute()


def url_of(path: Path) -> str:
    """For S3, one that is signed with the user's keys, if there are any."""
    address = address_of(path)
    if not address.startswith("s3:"):
        return address
    import botocore.session
    from botocore.config import Config
    from botocore.exceptions import BotoCoreError

    session, (bucket, _, key) = botocore.session.Session(), address.removeprefix("s3://").partition("/")
    try:
        # Without keys, botocore would wait for a cloud machine's metadata service.
        signs = bool(os.environ.get("AWS_ACCESS_KEY_ID") or session.available_profiles)
        signs &= os.environ.get("AWS_NO_SIGN_REQUEST", "no").lower() not in ("yes", "true", "1")
        config = Config(signature_version="s3v4" if signs else botocore.UNSIGNED)
        client = session.create_client("s3", os.environ.get("AWS_REGION"), config=config)
        return str(client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": key}, _SIGNED_FOR))
    except (BotoCoreError, ValueError) as error:
        raise FetchError(
            f"{path}: no request could be made for it ({type(error).__name__}). Check it, and your AWS settings."
        ) from None


def _described(reply: "requests.Response") -> tuple[int, tuple[tuple[str, str], ...]]:
    """The file's size, and a header that holds only for this version."""
    size = reply.headers.get("Content-Range", "").rpartition("/")[2]
    tag, day = reply.headers.get("ETag", "W/"), reply.headers.get("Last-Modified")
    # A weak ETag never matches.
    by_date = (("If-Unmodified-Since", day),) if day else ()
    return int(size) if size.isdigit() else 0, by_date if tag.startswith("W/") else (("If-Match", tag),)
