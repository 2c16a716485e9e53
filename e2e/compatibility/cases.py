"""cases.py CASES ONE THREE: runs resp-compatibility's cts.json on Valkey, a lone node, and one node of three.

Prints the scores, and fails if Epsilon fails a case for a reason that its documentation does not give.
"""

import json
import re
import sys
from collections import Counter

from resp import Connection
from yardstick import valkey

PASSED, UNSUPPORTED, SPANS_NODES, FAILED = "passed", "unsupported command", "keys on several nodes", "failed"
REFUSALS = {"is not supported: Epsilon": UNSUPPORTED, "CROSSSLOT": SPANS_NODES}


def split(line, is_binary):
    words = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^ ]+)', line)]
    return [word.encode().decode("unicode_escape" if is_binary else "latin-1") for word in words]


def decode(frame):
    if isinstance(frame.value, list):
        return [decode(item) for item in frame.value]
    if frame.kind == ":":
        return int(frame.value)
    text = None if frame.value is None else frame.value.decode(errors="replace")
    return {"error": text} if frame.kind == "-" else text


def in_order(value):
    return sorted(map(in_order, value), key=repr) if isinstance(value, list) else value


def is_close(got, expected):
    if isinstance(got, list) and isinstance(expected, list):
        return len(got) == len(expected) and all(map(is_close, got, expected))
    try:
        return abs(float(got) - float(expected)) <= 0.01
    except (TypeError, ValueError):
        return got == expected


def run(case, address):
    """Gives the outcome, and what went wrong."""
    connection = Connection(address)
    connection.call("FLUSHALL")
    for line, expected in zip(case["command"], case["result"]):
        got = decode(connection.call(*split(line, case.get("command_binary"))))
        if case.get("sort_result"):
            got, expected = in_order(got), in_order(expected)
        if got == expected or case.get("float_result") and is_close(got, expected):
            continue
        error = got["error"] if isinstance(got, dict) else ""
        outcome = next((outcome for text, outcome in REFUSALS.items() if text in error), FAILED)
        return outcome, f"{case['name']}: {line!r} gave {got!r}, not {expected!r}"
    return PASSED, None


def score(name, address, cases, excuses):
    """Returns whether every case passed or is excused."""
    outcomes = Counter()
    for case in cases:
        outcome, complaint = run(case, address)
        # The keys of a case for clusters share a hash tag.
        if outcome != PASSED and (outcome not in excuses or outcome == SPANS_NODES and case.get("tags") == "cluster"):
            outcome = FAILED
            print(f"{name}: {complaint}")
        outcomes[outcome] += 1
    print(f"{name}, of {len(cases)} cases: {dict(outcomes)}")
    return not outcomes[FAILED]


def main(path, one, three):
    with open(path, encoding="utf-8") as file:
        cases = json.load(file)
    with valkey() as address:
        score("Valkey", address, cases, [])
    alone = score("one node", one, cases, [UNSUPPORTED])
    together = score("three nodes", three, cases, [UNSUPPORTED, SPANS_NODES])
    return 0 if alone and together else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
