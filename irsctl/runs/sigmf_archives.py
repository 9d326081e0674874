"""SigMF archives, plain or compressed. Nothing is unpacked to the disk."""

import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, cast

from irsctl_calibration.io.text import check_size

META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_META_BYTES = 16 * 2**20
_MAX_UNPACKED_BYTES = 2**31 + MAX_META_BYTES  # the most samples that are decoded, in their widest type
_MOST_MEMBERS = 1000  # a recording has two
_NAME = re.compile(r"\.(?:(?:sigmf|tar)(?:\.(?:gz|xz|bz2))?|tgz|zip)$", re.IGNORECASE)
_DAMAGED = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError)


@dataclass(frozen=True)
class _Member:
    name: str
    size: int
    open: Callable[[], IO[bytes] | None]


def is_archive(path: Path) -> bool:
    return _NAME.search(path.name) is not None


@contextmanager
def archived(path: Path) -> Iterator[tuple[str, IO[bytes], int]]:
    """Yield the text of the metadata in an archive, the stream of its samples, and their size in bytes."""
    try:
        with ExitStack() as stack:
            members: list[_Member] = []
            for member in _members(path, stack):
                members.append(member)
                if len(members) > _MOST_MEMBERS or sum(each.size for each in members) > _MAX_UNPACKED_BYTES:
                    raise ValueError(
                        f"{path} unpacks to more than the limit of {_MAX_UNPACKED_BYTES / 2**30:.0f} GiB or "
                        f"{_MOST_MEMBERS:,} files. Record for a shorter time or at a lower rate."
                    )
            own = [each for each in members if not Path(each.name).name.startswith("._")]  # macOS adds those
            metas, datas = ([each for each in own if each.name.endswith(end)] for end in (META, DATA))
            if len(metas) != 1 or len(datas) != 1:
                raise ValueError(f"{path} does not hold exactly one recording. Unpack it, and name one.")
            check_size(path, metas[0].size, MAX_META_BYTES)
            meta, data = (stack.enter_context(cast("IO[bytes]", each[0].open())) for each in (metas, datas))
            yield meta.read().decode("utf-8-sig", errors="replace"), data, datas[0].size
    except (*_DAMAGED, RuntimeError) as error:  # the last is for a password or an unknown compression
        cause = str(error).partition("\n")[0].rstrip(":")
        raise ValueError(
            f"{path} is no intact SigMF archive ({cause}). Copy it again, or unpack it and give its "
            f"{META} file."
        ) from None


def _members(path: Path, stack: ExitStack) -> Iterator[_Member]:
    """Yield each entry before its content is unpacked."""
    stream = stack.enter_context(path.open("rb"))
    if stream.peek(4).startswith(b"PK\3\4"):
        zipped = stack.enter_context(zipfile.ZipFile(stream))
        for entry in zipped.infolist():
            yield _Member(entry.filename, entry.file_size, partial(zipped.open, entry))
        return
    tar = stack.enter_context(tarfile.TarFile.open(fileobj=stream))
    for member in tar:
        yield _Member(member.name if member.isfile() else "", member.size, partial(tar.extractfile, member))
    tar.fileobj.read(2**20)  # the compression's own checksum follows the archive's padding
