"""The data that servers are filled with. Values are random bytes, so a snapshot cannot compress them."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

VALUE_BYTES = 64
# Numbers from here have eight digits, which makes `key:10000000` twelve bytes.
EIGHT_DIGITS = 10_000_000
BIG_HASH = b"hash"

Commands = Iterator[Sequence[bytes]]


@dataclass(frozen=True)
class Names:
    """Keys or fields: a prefix and a run of numbers, as memtier makes them."""

    prefix: str
    first: int
    count: int

    def __iter__(self) -> Iterator[bytes]:
        pattern = self.prefix.encode() + b"%d"
        return (pattern % number for number in range(self.first, self.first + self.count))

    def pick(self, chance: random.Random) -> bytes:
        return f"{self.prefix}{self.first + int(chance.random() * self.count)}".encode()


def memtier_names(count: int) -> Names:
    return Names("memtier-", 1, count)


def twelve_byte_names(count: int) -> Names:
    return Names("key:", EIGHT_DIGITS, count)


@dataclass(frozen=True)
class Dataset:
    kind: str
    names: Names
    commands: Callable[[random.Random], Commands]
    value_bytes: int = VALUE_BYTES
    # Set if `names` are the fields of this one key.
    hash_key: bytes | None = None
    other_keys: int = 0

    @property
    def keys(self) -> int:
        return (1 if self.hash_key else self.names.count) + self.other_keys


def in_pairs(head: list[bytes], names: Names, value_bytes: int, chance: random.Random) -> Commands:
    words = head.copy()
    for name in names:
        words += (name, chance.randbytes(value_bytes))
        if len(words) * value_bytes > 16_384:
            yield words
            words = head.copy()
    if words != head:
        yield words


def strings(names: Names, value_bytes: int = VALUE_BYTES) -> Dataset:
    return Dataset(
        "strings", names, lambda chance: in_pairs([b"MSET"], names, value_bytes, chance), value_bytes
    )


def big_hash(fields: Names) -> Dataset:
    def commands(chance: random.Random) -> Commands:
        return in_pairs([b"HSET", BIG_HASH], fields, VALUE_BYTES, chance)

    return Dataset("one-hash", fields, commands, hash_key=BIG_HASH)


def per_key(kind: str, names: Names, fill: Callable[[bytes, random.Random], Commands]) -> Dataset:
    return Dataset(kind, names, lambda chance: (command for key in names for command in fill(key, chance)))
