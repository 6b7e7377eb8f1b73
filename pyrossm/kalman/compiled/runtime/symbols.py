"""The symbols that object code expects from the process. llvmlite has no call that lists them.

The code is 64-bit and little-endian: Mach-O on macOS, and ELF elsewhere, Windows included. The
layouts are those of `<elf.h>`, `<mach-o/loader.h>` and `<mach-o/nlist.h>`.
"""

from collections.abc import Iterator
from struct import iter_unpack, unpack_from

_SHT_SYMTAB = _LC_SYMTAB = 2
_N_TYPE = 0x0E


def undefined(code: bytes) -> set[str]:
    """The names, as C spells them, that the code uses and does not define."""
    readers = {b"\x7fELF": _in_elf, b"\xcf\xfa\xed\xfe": _in_mach_o}
    return set(readers[code[:4]](code)) - {""}


def _in_elf(code: bytes) -> Iterator[str]:
    table, entry_size, count = unpack_from("<Q10xHH", code, 40)
    sections = [unpack_from("<4xI16xQQI", code, table + k * entry_size) for k in range(count)]
    for kind, start, size, link in sections:
        if kind == _SHT_SYMTAB:
            for name, section in iter_unpack("<I2xH16x", code[start : start + size]):
                if section == 0:
                    yield _text(code, sections[link][1] + name)


def _in_mach_o(code: bytes) -> Iterator[str]:
    at = 32
    for _ in range(unpack_from("<I", code, 16)[0]):
        command, size = unpack_from("<II", code, at)
        if command == _LC_SYMTAB:
            start, count, names = unpack_from("<III", code, at + 8)
            for name, kind in iter_unpack("<IB11x", code[start : start + 16 * count]):
                if kind & _N_TYPE == 0:
                    yield _text(code, names + name).removeprefix("_")
        at += size


def _text(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()
