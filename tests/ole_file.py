"""Writes an OLE2 compound file, after Microsoft's [MS-CFB], with sectors of 512 bytes."""

import struct
from pathlib import Path

FREE, END, OF_THE_TABLE = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD
STORAGE, STREAM, ROOT = 1, 2, 5


class Sectors:
    def __init__(self, size):
        self.size, self.content, self.next = size, b"", []

    def chain(self, data):
        first = len(self.next)
        for at in range(0, len(data), self.size):
            self.content += data[at : at + self.size].ljust(self.size, b"\0")
            self.next.append(len(self.next) + 1)
        self.next[-1] = END
        return first


def packed(numbers, multiple):
    numbers = [*numbers, *[FREE] * (-len(numbers) % multiple)]
    return struct.pack(f"<{len(numbers)}I", *numbers)


def write_ole(path, storages):
    """`storages` maps each name to a dictionary of streams."""
    large, small, entries = Sectors(512), Sectors(64), []

    def siblings(items):
        """Returns the first one's number. Each is the right neighbour of the one before."""
        following = FREE
        for name in sorted(items, key=lambda name: (len(name), name.upper()), reverse=True):
            item = items[name]
            if isinstance(item, dict):
                entries.append((name, STORAGE, following, siblings(item), 0, 0))
            else:
                first = (small if len(item) < 4096 else large).chain(item)
                entries.append((name, STREAM, following, FREE, first, len(item)))
            following = len(entries)  # The root will be number 0.
        return following

    top = siblings(storages)
    entries.insert(
        0, ("Root Entry", ROOT, FREE, top, large.chain(small.content), len(small.content))
    )
    directory = b""
    for name, kind, right, child, first, size in entries:
        directory += name.encode("utf-16le").ljust(64, b"\0")
        directory += struct.pack("<HBBIII", 2 * len(name) + 2, kind, 1, FREE, right, child)
        directory += bytes(36) + struct.pack("<IQ", first, size)
    small_table = packed(small.next, 128)
    starts = large.chain(directory), large.chain(small_table)
    tables = range(len(large.next), len(large.next) + len(large.next) // 127 + 1)
    header = bytes.fromhex("d0cf11e0a1b11ae1") + bytes(16)
    header += struct.pack("<5H", 0x3E, 3, 0xFFFE, 9, 6) + bytes(10)
    header += struct.pack(
        "<8I", len(tables), starts[0], 0, 4096, starts[1], len(small_table) // 512, END, 0
    )
    table = packed([*large.next, *[OF_THE_TABLE] * len(tables)], 128)
    Path(path).write_bytes(header + packed(tables, 109) + large.content + table)
