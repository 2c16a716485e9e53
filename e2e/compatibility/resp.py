"""A RESP connection that keeps each reply's type, so that replies can be compared exactly."""

import socket
from collections import namedtuple

# `kind` is the type's first byte. `value` is bytes, a list of frames, or None for a null.
Frame = namedtuple("Frame", "kind value")


class Connection:
    def __init__(self, address):
        """`address` is HOST:PORT, or the path of a Unix socket."""
        host, _, port = address.rpartition(":")
        self.socket = socket.socket(socket.AF_INET if host else socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect((host, int(port)) if host else address)
        self.input = self.socket.makefile("rb")

    def call(self, *arguments):
        self.send([arguments])
        return self.read()

    def send(self, commands):
        output = bytearray()
        for arguments in commands:
            output += b"*%d\r\n" % len(arguments)
            for argument in arguments:
                argument = argument.encode("latin-1")
                output += b"$%d\r\n%s\r\n" % (len(argument), argument)
        self.socket.sendall(output)

    def read(self):
        line = self.input.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        kind, rest = chr(line[0]), line[1:-2]
        if kind == "_" or kind in "$*" and rest == b"-1":
            return Frame(kind, None)
        if kind in "$=":
            return Frame(kind, self.input.read(int(rest) + 2)[:-2])
        if kind in "*~>%":
            return Frame(kind, [self.read() for _ in range(int(rest) * (2 if kind == "%" else 1))])
        return Frame(kind, rest)


def show(frame):
    if isinstance(frame.value, list):
        return f"{frame.kind}[{' '.join(map(show, frame.value))}]"
    return frame.kind + ("null" if frame.value is None else repr(frame.value)[2:-1])
