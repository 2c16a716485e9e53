"""differential.py ADDRESS FIRST_SEED COUNT: compares Epsilon's replies to random commands with Valkey's."""

import re
import sys
from random import Random

import grammar
from resp import Connection, Frame, show
from yardstick import valkey

COMMANDS_PER_SEED = 400
# How many items make one element of a reply whose order is not defined.
UNORDERED = {"HGETALL": 2} | dict.fromkeys("HKEYS HVALS KEYS SDIFF SINTER SMEMBERS SPOP SRANDMEMBER SUNION".split(), 1)
# Where Valkey has reworded an error of Redis 7.2's.
REWORDINGS = [(rb"^ERR Lua redis lib command", b"ERR Command"), (rb"script: [0-9a-f]{40}, on", b"script: on")]
READ_ANY_TYPE = ["GET {}", "HGETALL {}", "SMEMBERS {}", "ZRANGE {} 0 -1 WITHSCORES", "LRANGE {} 0 -1", "PEXPIRETIME {}"]


def steps(random):
    """Each step is a command, or a transaction of several."""
    yield [["FLUSHALL"]]
    for _ in range(COMMANDS_PER_SEED):
        if random.random() < 0.03:
            commands = [grammar.command(random) for _ in range(3)]
            yield [["MULTI"], *commands, [random.choice(["EXEC", "EXEC", "DISCARD"])]]
        else:
            yield [grammar.command(random)]
    # A write can give the right reply and still leave the wrong value.
    for key in grammar.ANY_KEY:
        yield [template.format(key).split() for template in READ_ANY_TYPE]


def without_synonyms(frame):
    if isinstance(frame.value, list):
        return Frame(frame.kind, list(map(without_synonyms, frame.value)))
    if frame.kind == "-":
        for ours, theirs in REWORDINGS:
            frame = Frame("-", re.sub(ours, theirs, frame.value))
    # Whether a score of zero keeps its sign depends on how Valkey has encoded the set.
    return Frame(frame.kind, b"0") if frame.value == b"-0" else frame


def comparable(command, frame):
    frame = without_synonyms(frame)
    if command[0] in UNORDERED and isinstance(frame.value, list):
        items, width = frame.value, UNORDERED[command[0]]
        elements = sorted(items[start : start + width] for start in range(0, len(items), width))
        return Frame(frame.kind, [item for element in elements for item in element])
    # A deadline that came from a TTL depends on when the command arrived. The grammar's others are far later.
    if command[0] in ("EXPIRETIME", "PEXPIRETIME") and frame.kind == ":":
        if 0 < int(frame.value) < 8 * 10 ** (12 if command[0] == "PEXPIRETIME" else 9):
            return Frame(":", b"from a TTL")
    return frame


def replies(connection, step):
    frames = [comparable(command, connection.read()) for command in step]
    if step[-1] == ["EXEC"] and frames[-1].kind == "*":
        frames[-1] = Frame("*", list(map(comparable, step[1:], frames[-1].value)))
    return frames


def first_difference(seed, addresses):
    connections = [Connection(address) for address in addresses]
    protocol, sequence = str(2 + seed % 2), list(steps(Random(seed)))
    for connection in connections:
        connection.call("HELLO", protocol)
        connection.send(command for step in sequence for command in step)
    for number, step in enumerate(sequence):
        ours, theirs = (replies(connection, step) for connection in connections)
        if ours != theirs:
            # The rest must not still be running when the next seed starts.
            for later in sequence[number + 1 :]:
                for connection in connections:
                    replies(connection, later)
            ours, theirs = (" ".join(map(show, frames)) for frames in (ours, theirs))
            return f"seed {seed}, step {number}, RESP{protocol}: {step}\n  Epsilon: {ours}\n  Valkey:  {theirs}"
    return None


def main(epsilon, first_seed, count):
    seeds = range(int(first_seed), int(first_seed) + int(count))
    with valkey() as yardstick:
        differences = list(filter(None, (first_difference(seed, [epsilon, yardstick]) for seed in seeds)))
    print(*differences, f"{len(differences)} of {len(seeds)} seeds gave different replies", sep="\n")
    return 1 if differences else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
