"""The messages between a program and the simulator. docs/reference/firmware-link.md describes them."""

import struct

VERSION = 1
HELLO, READ, WRITE, WAIT, PULSE, PRINT, END = range(7)
# A request: its kind, the sizes of its SPI header and of its data, an argument, and its time in nanoseconds.
REQUEST = struct.Struct("<BBHIQ")
# A reply: the time, until when the chip stays as it is, where in the image a read's bytes are, and the flags.
REPLY = struct.Struct("<QQiI")
INTERRUPTING, RISEN, CHANGED, LASTING, VARYING, NO_STATUS, ONLY_STATUS = (1 << bit for bit in range(7))
# What ends a wait early.
ON_INTERRUPT, ON_CHANGE = 1, 2
FOREVER = 2**64 - 1

# The kind, the argument, the time, the header, the data, and how many bytes a read wants.
Request = tuple[int, int, int, bytes, bytes, int]
