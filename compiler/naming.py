"""The name of a build, which is also the name of its C files and the prefix of its functions."""

import re
from pathlib import Path

from .errors import InputError

# With the bundle's folder on the include path, NAME.h would hide a header of the same name.
_ISO_C_HEADERS = """
    assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal stdalign stdarg
    stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string tgmath threads time
    uchar wchar wctype
"""
_POSIX_HEADERS = """
    aio cpio dirent dlfcn endian fcntl fmtmsg fnmatch ftw glob grp iconv langinfo libgen libintl monetary
    mqueue netdb nl_types poll pthread pwd regex sched search semaphore spawn strings syslog tar termios
    ulimit unistd utime utmpx wordexp
"""
_GLIBC_AND_NEWLIB_HEADERS = """
    alloca ar argp argz byteswap elf envz err error execinfo fastmath features fpu_control fstab fts getopt
    ieee754 ieeefp ifaddrs link malloc mcheck memory mntent newlib obstack paths printf pty reent resolv
    shadow stdio_ext syscall sysexits termio ucontext unctrl utmp values wait
"""
_COMPILER_AND_BOARD_HEADERS = """
    arduino arm_acle arm_fp16 arm_math arm_mve arm_neon cmsis_compiler cmsis_gcc cpuid emmintrin immintrin
    mm_malloc mmintrin nmmintrin pins_arduino pmmintrin smmintrin syslimits tmmintrin unwind x86intrin
    xmmintrin
"""
_KERNELS_PREFIX = "ob"
RESERVED_NAMES = frozenset(
    f"{_ISO_C_HEADERS} {_POSIX_HEADERS} {_GLIBC_AND_NEWLIB_HEADERS} {_COMPILER_AND_BOARD_HEADERS}".split()
) | {_KERNELS_PREFIX}
LONGEST_NAME = 64


def c_name(given: str | None, source: object) -> str:
    """The name that the user gave, or else one made from the source's file name."""
    if given is None:
        return _name_from(source)
    if not _is_c_name(given):
        raise InputError(
            f"{given!r} cannot name the C files and functions.",
            f"Use up to {LONGEST_NAME} letters, digits and underscores, a letter first, "
            "and no standard header's name.",
        )
    return given


def _name_from(source: object) -> str:
    stem = source.stem if isinstance(source, Path) else ""
    name = re.sub(r"\W+", "_", stem, flags=re.ASCII).strip("_")[:LONGEST_NAME]
    if _is_c_name(name):
        return name
    return f"model_{name}"[:LONGEST_NAME].rstrip("_")


def _is_c_name(name: str) -> bool:
    if len(name) > LONGEST_NAME or name.lower() in RESERVED_NAMES:
        return False
    return bool(re.fullmatch(r"[A-Za-z]\w*", name, flags=re.ASCII))
