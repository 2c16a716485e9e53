"""Random commands. In a template, a lower-case word is drawn from WORDS, `a|b` is a choice and `[…]` is optional."""

import re

INT64_MAX, INT64_MIN = str(2**63 - 1), str(-(2**63))
BAD_INTEGERS = ["", "x", "1.5", " 1", "+1", "01", "-0", str(2**63)]
EDGE_INTEGERS = [INT64_MAX, INT64_MIN, str(2**31), str(-(2**32)), *BAD_INTEGERS]
EDGE_SCORES = ["inf", "-inf", "+inf", "nan", "-0", "1e308", "1e400", "1e-7", "1e17", "", " 1", "1 ", "x", ".5"]
# The keys share a hash tag, so that any command may be sent to a cluster.
KEYS = {kind: [f"{{k}}{kind}{number}" for number in (1, 2, 3)] for kind in ("string", "hash", "set", "zset", "list")}
ANY_KEY = [key for keys in KEYS.values() for key in keys]

# Each word's usual values, and its rare ones.
WORDS = {
    **{kind: (keys, ANY_KEY) for kind, keys in KEYS.items()},
    "key": (ANY_KEY, ["{k}absent"]),
    # Ranges by name are defined only where all scores are equal.
    "names": (["{k}names"], ["{k}absent"]),
    "value": (["a", "b", "c", "ab", "0", "1", "-7", "10", "2.5"], ["", "\xff\0\r\n", "v" * 300, INT64_MAX, INT64_MIN]),
    "integer": ([str(number) for number in range(-4, 7)], EDGE_INTEGERS),
    # Valkey wraps a huge index of LSET around, and a negative offset of LIMIT gives it results that vary with encoding.
    "index": ([str(number) for number in range(-4, 7)], BAD_INTEGERS),
    "skip": (["0", "1", "2"], [INT64_MAX, *BAD_INTEGERS]),
    # Valkey overflows on the least integer, and saturates it upwards.
    "field": (["0", "1", "-1", "200", "-200"], [edge for edge in EDGE_INTEGERS if edge != INT64_MIN]),
    "offset": (["0", "1", "7", "8", "30", "100"], ["-1", INT64_MAX, *BAD_INTEGERS]),
    "bit": (["0", "1"], ["2", "-1", "x"]),
    "width": (["u1", "u8", "i5", "i16", "u63", "i64"], ["u64", "i0", "x"]),
    "fraction": (["1", "-2", "0.5", "1.25", "1e3"], ["", "x", "nan", "inf", " 1"]),
    "score": (["0", "1", "2", "-1", "1.5", "0.1"], EDGE_SCORES),
    "bound": (["-inf", "+inf", "0", "1", "(1", "2", "(2", "-1"], [*EDGE_SCORES, "(", "( 1"]),
    "name": (["-", "+", "[a", "(a", "[b", "(c", "[1"], ["", "a", "[", "+a"]),
    # No deadline comes while a test runs, and no two are close enough for the clocks to matter.
    "ttl": (["100000000"], ["0", "-1", INT64_MAX, INT64_MIN, *BAD_INTEGERS]),
    "seconds": (["8000000000", "9000000000"], ["0", "-1", "1", INT64_MAX, *BAD_INTEGERS]),
    "millis": (["8000000000000", "9000000000499"], ["0", "-1", "1", *BAD_INTEGERS]),
    "pattern": (["*", "*1", "?", "*[a-c]*", "*[^s]et?"], ["", "[", "\\", "*\\t*"]),
    "database": (["0", "1"], ["15", "16", "-1", "x"]),
    "script": (
        [
            "return {redis.call('TYPE', KEYS[1]), #ARGV[1], ARGV[1], false, true, 2.5}",
            "return redis.pcall('APPEND', KEYS[1], ARGV[1])",
            "return redis.pcall('LRANGE', KEYS[1], 0, ARGV[1])",
            "return cjson.encode(cjson.decode(cjson.encode({ARGV[1], 1.5, {a = true}})))",
        ],
        ["return redis.status_reply('FINE')", "return redis.error_reply('MY error')"],
    ),
}

TEMPLATES = """
SET string value [NX|XX] [GET] [KEEPTTL]
SET string value [NX|XX] [GET] EXAT seconds
SET string value EX|PX ttl
SETEX|PSETEX string ttl value
SETNX|GETSET|APPEND string value
GET|GETDEL|STRLEN|INCR|DECR string
GETEX string [PERSIST] [PXAT millis]
INCRBY|DECRBY string integer
INCRBYFLOAT string fraction
GETRANGE|SUBSTR string integer integer
SETRANGE string offset value
MSET|MSETNX string value [string value]
MGET key key
LCS string string [LEN] [IDX] [MINMATCHLEN integer] [WITHMATCHLEN]
SETBIT string offset bit
GETBIT string offset
BITCOUNT string [integer] [integer] [BIT|BYTE]
BITPOS string bit [integer] [integer] [BIT|BYTE]
BITOP AND|OR|XOR|NOT string string [string]
BITFIELD string [OVERFLOW WRAP|SAT|FAIL] INCRBY width offset integer [GET width offset]
BITFIELD string [OVERFLOW WRAP|SAT|FAIL] SET width offset field
BITFIELD_RO string GET width offset
DEL|UNLINK|EXISTS|TOUCH key [key]
TYPE|PERSIST key
EXPIREAT key seconds [NX|XX|GT|LT] [XX]
PEXPIREAT key millis [NX|XX|GT|LT]
EXPIRE|PEXPIRE key ttl [NX|XX]
EXPIRETIME|PEXPIRETIME key
RENAME|RENAMENX key key
COPY key key [DB database] [REPLACE]
MOVE key database
SELECT database
KEYS pattern
DBSIZE
SORT|SORT_RO list|set|zset [LIMIT integer integer] [ASC|DESC] [ALPHA]
SORT list [DESC] [ALPHA] STORE list
HSET|HMSET hash value value [value value]
HSETNX hash value value
HGET|HEXISTS|HSTRLEN hash value
HDEL|HMGET hash value [value]
HGETALL|HKEYS|HVALS|HLEN hash
HINCRBY hash value integer
HINCRBYFLOAT hash value fraction
SADD set value value [value]
SREM|SMISMEMBER set value [value]
SISMEMBER set value
SMEMBERS|SCARD set
SMOVE set set value
SINTER|SUNION|SDIFF set [set] [set]
SINTERSTORE|SUNIONSTORE|SDIFFSTORE set set [set]
SINTERCARD 2 set set [LIMIT integer]
SPOP|SRANDMEMBER set 0|1000|x
ZADD zset score value score value [score value]
ZADD zset [NX|XX] [GT|LT] [CH] [INCR] score value
ZINCRBY zset score value
ZREM|ZMSCORE zset value [value]
ZSCORE zset value
ZCARD zset
ZRANK|ZREVRANK zset value [WITHSCORE]
ZCOUNT|ZREMRANGEBYSCORE zset bound bound
ZRANGE|ZREVRANGE zset integer integer [REV] [WITHSCORES]
ZRANGE zset bound bound BYSCORE [REV] [LIMIT skip integer] [WITHSCORES]
ZRANGEBYSCORE|ZREVRANGEBYSCORE zset bound bound [WITHSCORES] [LIMIT skip integer]
ZRANGESTORE zset zset integer integer [BYSCORE] [REV]
ZREMRANGEBYRANK zset integer integer
ZPOPMIN|ZPOPMAX zset [integer]
ZMPOP 2 zset zset MIN|MAX [COUNT integer]
ZUNION|ZINTER 2 zset zset|set [WEIGHTS score score] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]
ZUNIONSTORE|ZINTERSTORE zset 2 zset zset|set [WEIGHTS score score]
ZDIFF 2 zset zset|set [WITHSCORES]
ZDIFFSTORE zset 2 zset zset
ZINTERCARD 2 zset zset [LIMIT integer]
ZADD {k}names 0 value 0 value
ZLEXCOUNT|ZREMRANGEBYLEX names name name
ZRANGEBYLEX|ZREVRANGEBYLEX names name name [LIMIT skip integer]
LPUSH|RPUSH list value value [value]
LPUSHX|RPUSHX list value
LPOP|RPOP list [integer]
LLEN list
LINDEX list integer
LRANGE|LTRIM list integer integer
LSET list index value
LREM list integer value
LINSERT list BEFORE|AFTER value value
LPOS list value [RANK integer] [COUNT integer] [MAXLEN integer]
LMOVE list list LEFT|RIGHT LEFT|RIGHT
RPOPLPUSH list list
LMPOP 2 list list LEFT|RIGHT [COUNT integer]
EVAL script 1 key value
""".strip().splitlines()


def command(random):
    template = re.sub(r"\[(.*?)]", lambda part: random.choice([part[1], ""]), random.choice(TEMPLATES))
    words = [random.choice(word.split("|")) for word in template.split()]
    arguments = [random.choice(WORDS[word][random.random() < 0.12]) if word in WORDS else word for word in words]
    # SPOP and SRANDMEMBER would pick at random. In a transaction, Epsilon refuses an odd MSET sooner than Valkey.
    may_be_cut = len(arguments) > 1 and arguments[0] not in ("SPOP", "SRANDMEMBER", "MSET", "MSETNX")
    return arguments[:-1] if may_be_cut and random.random() < 0.02 else arguments
