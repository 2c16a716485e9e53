use std::collections::BTreeSet;

use epsilon_resp::Protocol;

use crate::client::{Client, check};

#[test]
fn a_hash_keeps_its_fields_in_order_and_goes_with_the_last() {
    check(
        "HSET h a 1 b 2 c 3 a 4 => :3
         HSETNX h a 5 => :0
         HINCRBY h b 8 => :10
         HINCRBYFLOAT h d 0.5 => 0.5
         HINCRBY h d 1 => -ERR hash value is not an integer
         HDEL h a a z => :1
         HGETALL h => [b 10 c 3 d 0.5]
         HMGET h c z => [3 nil]
         HSCAN h 0 MATCH [bc] => [0 [b 10 c 3]]
         HSET h a 1 b => -ERR wrong number of arguments for 'hset' command
         GET h => -WRONGTYPE Operation against a key holding the wrong kind of value
         HDEL h b c d => :3
         TYPE h => +none",
    );
}

#[test]
fn sets_are_combined_and_an_empty_result_removes_its_destination() {
    check(
        "SADD a 3 1 2 1 => :3
         SADD b 2 3 4 => :3
         SINTER a b => [2 3]
         SINTERCARD 2 a b LIMIT 1 => :1
         SDIFF a b absent => [1]
         SUNIONSTORE c a b => :4
         SMOVE a b 1 => :1
         SMISMEMBER a 1 2 => [:0 :1]
         SDIFFSTORE c a b => :0
         SPOP a 9 => [2 3]
         EXISTS a c => :0",
    );
}

#[test]
fn zadd_obeys_its_options() {
    check(
        "ZADD z XX 1 a => :0
         ZADD z 1 a 2 b 3 a => :2
         ZADD z GT CH 2 a 5 b 4 b 1 c => :2
         ZMSCORE z a b x => [3 5 nil]
         ZADD z NX INCR 1 a => nil
         ZINCRBY z inf a => inf
         ZINCRBY z -inf a => -ERR resulting score is not a number (NaN)
         ZADD z 1 d 1e999 e => -ERR value is not a valid float
         ZREVRANK z b WITHSCORE => [:1 5]
         ZMPOP 2 absent z MAX COUNT 2 => [z [[a inf] [b 5]]]
         ZADD z -0 c => :0
         ZSCORE z c => 0",
    );
}

#[test]
fn sorted_sets_are_ranged_by_rank_score_and_member() {
    check(
        "ZADD z 1 a 2 b 3 c 4 d => :4
         ZRANGE z 0 1 REV => [d c]
         ZRANGE z +inf (1 BYSCORE REV LIMIT 1 5 WITHSCORES => [c 3 b 2]
         ZRANGEBYLEX z (a [c => [b c]
         ZCOUNT z 3 2 => :0
         ZRANGESTORE y z -2 -1 => :2
         ZREMRANGEBYSCORE z (1 (4 => :2
         SADD s a => :1
         ZUNION 3 z y s WEIGHTS 1 2 0.5 WITHSCORES => [a 1.5 c 6 d 12]
         ZINTER 2 z y AGGREGATE MAX WITHSCORES => [d 4]
         ZDIFFSTORE z 2 z s => :1",
    );
}

#[test]
fn lists_are_edited_from_either_end() {
    check(
        "RPUSH l a b a c a => :5
         LPOS l a RANK -2 COUNT 0 => [:2 :0]
         LREM l -2 a => :2
         LINSERT l AFTER b x => :4
         LSET l -1 y => +OK
         LSET l 4 y => -ERR index out of range
         LRANGE l -100 100 => [a b x y]
         LTRIM l 1 -1 => +OK
         RPOP l 2 => [y x]
         EXPIRE l 5 => :1
         LMOVE l l LEFT RIGHT => b
         TTL l => :5
         LMPOP 1 l LEFT COUNT 9 => [l [b]]
         LPOP l 1 => *-1",
    );
}

#[test]
fn resp3_clients_get_maps_sets_and_doubles() {
    let mut client = Client::new();
    client.protocol = Protocol::Resp3;
    client.check(
        "HSET h f v => :1
         HGETALL h => {f v}
         HRANDFIELD h -2 WITHVALUES => [[f v] [f v]]
         SMEMBERS s => ~[]
         ZADD z 1.5 a 2 b => :2
         ZRANGE z 0 0 WITHSCORES => [[a ,1.5]]
         ZPOPMIN z => [a ,1.5]
         ZPOPMIN z 1 => [[b ,2]]
         ZSCORE z a => _",
    );
}

#[test]
fn a_huge_count_is_bounded_by_the_data_or_refused() {
    let mut client = Client::new();
    client.send(&format!("SADD large {}", "m".repeat(10_000)));
    client.check(
        "SRANDMEMBER large -9223372036854775807 => -ERR the reply would be larger than 16777216 bytes: ask for less at a time
         SADD s m => :1
         SRANDMEMBER s 9223372036854775807 => [m]
         SPOP s 9223372036854775807 => [m]",
    );
}

#[test]
fn a_positive_count_draws_distinct_members() {
    let mut client = Client::new();
    client.send("SADD s a b c d e f g h");
    for _ in 0..50 {
        let drawn: BTreeSet<_> = client.send("SRANDMEMBER s 7").chars().filter(char::is_ascii_lowercase).collect();
        assert_eq!(drawn.len(), 7);
    }
}

#[test]
fn a_scan_returns_every_member_that_stays_while_others_come_and_go() {
    let mut client = Client::new();
    for number in 0..300 {
        client.send(&format!("SADD s goes{number} stays{number}"));
    }
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    for step in 0.. {
        let answer = client.send(&format!("SSCAN s {cursor} MATCH stays*"));
        let mut words = answer.split(['[', ']', ' ']).filter(|word| !word.is_empty()).map(str::to_owned);
        cursor = words.next().unwrap();
        seen.extend(words);
        client.send(&format!("SREM s goes{} goes{}", step * 2, 299 - step));
        client.send(&format!("SADD s comes{step}"));
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(seen.len(), 300);
}

#[test]
fn sort_follows_patterns_only_within_the_hash_tag() {
    let mut client = Client::new();
    client.check(
        "RPUSH {t}ids 2 10 1 => :3
         SORT {t}ids DESC LIMIT 0 2 => [10 2]
         SORT {t}ids ALPHA STORE sorted => :3
         LRANGE sorted 0 -1 => [1 10 2]
         MSET {t}rank1 9 {t}rank2 5 => +OK
         HSET {t}user2 name bo => :1
         SORT {t}ids BY {t}rank* GET # GET {t}user*->name => [10 nil 2 bo 1 nil]
         SORT_RO {t}ids BY nosort => [2 10 1]
         COMMAND GETKEYS SORT a BY store LIMIT 0 1 STORE b => [a b]",
    );
    assert!(client.send("SORT {t}ids BY rank*").contains("must have the hash tag"));
}

#[test]
fn object_and_memory_describe_a_key() {
    check(
        "SET k 12 => +OK
         SADD s 1 => :1
         OBJECT ENCODING k => int
         OBJECT ENCODING s => intset
         OBJECT FREQ k => :1
         OBJECT FREQ absent => nil
         MEMORY USAGE k SAMPLES 0 => :3",
    );
}
