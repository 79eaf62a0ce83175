"""`confine.py CALLS COMMAND...` runs a command under the kernel rules that the unit asks for.

Calls outside the list fail with EPERM, memory is never both writable and executable, and there are
only the unit's address families. It uses libseccomp, as systemd does. It mounts nothing.
"""

import ctypes
import errno
import mmap
import os
import socket
import sys

ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000
EQUAL, MASKED_EQUAL = 4, 7
FAMILIES = socket.AF_UNIX, socket.AF_INET, socket.AF_INET6

seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p


class Comparison(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    )


def load(default, action, rules):
    """A rule is the name of a call, and perhaps a Comparison."""
    context = ctypes.c_void_p(seccomp.seccomp_init(default))
    for name, *only_if in rules:
        if (number := seccomp.seccomp_syscall_resolve_name(name.encode())) >= 0:
            array = (Comparison * len(only_if))(*only_if)
            assert seccomp.seccomp_rule_add_array(context, action, number, len(array), array) == 0
    assert seccomp.seccomp_load(context) == 0


def protection(bits):
    return Comparison(2, MASKED_EQUAL, bits, bits)


if __name__ == "__main__":
    calls, *command = sys.argv[1:]
    others = [("socket", Comparison(0, EQUAL, n)) for n in range(64) if n not in FAMILIES]
    load(ALLOW, FAIL_WITH | errno.EAFNOSUPPORT, others)
    writable_code = ("mmap", protection(mmap.PROT_EXEC | mmap.PROT_WRITE))
    load(ALLOW, FAIL_WITH | errno.EPERM, [writable_code, ("mprotect", protection(mmap.PROT_EXEC))])
    load(FAIL_WITH | errno.EPERM, ALLOW, [(name,) for name in calls.split()])
    os.execv(command[0], command)
