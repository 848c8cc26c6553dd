"""How a study's messages name the version of a site's data: by a checksum for each way in which it is read.

A study's analyses read it alike, but for one that scores a stored model by that model's own keys.
"""

import zlib


def version_under(reading: str, checksum: str) -> str:
    return f"{_key(reading)}:{checksum}"


def covers(versions: str, reading: str) -> bool:
    return any(each.startswith(f"{_key(reading)}:") for each in versions.split())


def joined(one: str, other: str) -> str | None:
    """None if they are of different data."""
    both = sorted({*one.split(), *other.split()})
    return " ".join(both) if len({each.partition(":")[0] for each in both}) == len(both) else None


def _key(reading: str) -> str:
    return f"{zlib.crc32(reading.encode()):08x}"
