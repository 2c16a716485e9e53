use crate::client::{Client, check};

#[test]
fn set_obeys_its_conditions_and_deadlines() {
    check(
        "SET k a XX => nil
         SET k a NX EX 100 => +OK
         SET k b NX GET => a
         SET k b XX KEEPTTL GET => a
         TTL k => :100
         GETSET k c => b
         TTL k => :-1
         GETEX k PX 1500 => c
         PTTL k => :1500
         GETEX k PERSIST => c
         PTTL k => :-1
         SET k d PXAT 1 => +OK
         GET k => nil
         SET k a NX XX => -ERR syntax error
         SET k a EX 1 PX 1 => -ERR syntax error
         SETEX k 0 a => -ERR invalid expire time in 'setex' command
         SET k a EX 9223372036854775807 => -ERR invalid expire time in 'set' command",
    );
}

#[test]
fn several_keys_are_set_together_or_not_at_all() {
    let mut client = Client::new();
    client.memory.max_value_bytes = 3;
    client.check(
        "MSET a 1 b 2 => +OK
         MSETNX c 3 b 4 => :0
         MSET c 3 b => -ERR wrong number of arguments for 'mset' command
         MSET c 3 b long => -ERR a value of 4 bytes is too large: a node of this size takes at most 3
         SETRANGE c 3 x => -ERR a value of 4 bytes is too large: a node of this size takes at most 3
         MGET a b c => [1 2 nil]",
    );
}

#[test]
fn parts_of_a_string_are_read_and_written() {
    check(
        r"APPEND k Hello => :5
          SETRANGE k 6 World => :11
          GETRANGE k 4 -4 => o\x00Wo
          GETRANGE k -1 -5 => ''
          GETRANGE k -100 100 => Hello\x00World
          SETRANGE absent 5 '' => :0
          SETRANGE k 536870912 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
          STRLEN k => :11
          GETDEL k => Hello\x00World
          EXISTS k absent => :0",
    );
}

#[test]
fn counters_keep_their_deadline_and_never_wrap() {
    check(
        "SETEX k 9 9223372036854775806 => +OK
         INCR k => :9223372036854775807
         INCR k => -ERR increment or decrement would overflow
         DECRBY k 9223372036854775807 => :0
         DECRBY k -9223372036854775808 => -ERR decrement would overflow
         INCRBY k 1.5 => -ERR value is not an integer or out of range
         TTL k => :9",
    );
}

#[test]
fn float_counters_have_the_digits_of_redis() {
    check(
        "INCRBYFLOAT a 0.1 => 0.1
         INCRBYFLOAT a 0.2 => 0.3
         INCRBYFLOAT a -0.3 => 0
         INCRBYFLOAT b -1000.1 => -1000.09999999999999998
         INCRBYFLOAT c 1e30 => 1000000000000000000024696061952
         INCRBYFLOAT c inf => -ERR increment would produce NaN or Infinity
         INCRBYFLOAT c 1e5000 => -ERR value is not a valid float",
    );
}

#[test]
fn bits_are_set_counted_found_and_combined() {
    check(
        r#"SETBIT a 9 1 => :0
           GETBIT a 9 => :1
           SET b "\xff\xf0\x0f" => +OK
           BITCOUNT b => :16
           BITCOUNT b 5 21 BIT => :9
           BITPOS b 0 => :12
           BITPOS b 1 13 -1 BIT => :20
           BITPOS b 0 0 0 => :-1
           BITOP AND c a b => :3
           GET c => \x00@\x00
           BITOP NOT c a => :2
           GET c => \xff\xbf
           SETBIT a 4294967296 1 => -ERR bit offset is not an integer or out of range"#,
    );
}

#[test]
fn bit_fields_wrap_saturate_or_fail() {
    check(
        "BITFIELD k SET i8 3 127 INCRBY i8 3 1 OVERFLOW SAT INCRBY i8 3 -9 OVERFLOW FAIL INCRBY i8 3 -1 => [:0 :-128 :-128 nil]
         BITFIELD k SET i64 #1 -2 GET u63 65 => [:0 :9223372036854775806]
         BITFIELD_RO k GET u4 0 => [:1]
         BITFIELD_RO k SET u4 0 1 => -ERR BITFIELD_RO only supports the GET subcommand",
    );
}

#[test]
fn the_longest_common_subsequence_is_found_within_bounds() {
    check(
        "MSET a ohmytext b mynewtext => +OK
         LCS a b => mytext
         LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN => [matches [[[:4 :7] [:5 :8] :4]] len :6]
         SETRANGE a 5000 x => :5001
         LCS a a LEN => -ERR the strings are too long for LCS: their lengths may multiply to 16 million",
    );
}

#[test]
fn lcs_counts_as_a_read_of_both_keys() {
    let mut client = Client::new();
    client.check("LCS a b LEN => :0");
    assert_eq!(client.memory.reads, 2);
}
