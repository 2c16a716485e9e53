//! L3 on a lone node: what survives, what is read back, and what is held.

use crate::harness::{Client, Dataset, Node, Reply, Volume, policy, wait_until};

/// With a disk, this leaves 1 MiB for entries.
pub const SMALL: [&str; 2] = ["--memory", "8Mi"];

pub fn on_disk(name: &str, fields: &str) -> String {
    policy(name, &format!("tiers: [L2, L3], compression: {{when: Never}}, {fields}"))
}

fn run(client: &mut Client, commands: &str) -> Vec<Reply> {
    let replies = client.pipeline(commands.split(','));
    assert_eq!(replies.iter().find(|reply| matches!(reply, Reply::Error(_))), None);
    replies
}

fn assert_every_type_survives(write: &str, stop: impl FnOnce(Node)) {
    const WRITES: &str = "SET d:string text EX 5000,INCRBY d:number 42,HSET d:hash a 1 b 2,RPUSH d:list a b c,\
        SADD d:set a,ZADD d:sorted 1.5 a 2 b,EXPIRE d:hash 9000,SET d:kept 1 EX 5000,PERSIST d:kept,\
        SET d:gone 1,DEL d:gone,SET d:brief 1 PX 1,SELECT 3,SET d:string other,SELECT 4,SET d:flushed 1,FLUSHDB,SELECT 0";
    const READS: &str = "GET d:string,GET d:number,HGETALL d:hash,LRANGE d:list 0 -1,SMEMBERS d:set,\
        ZRANGE d:sorted 0 -1 WITHSCORES,PEXPIRETIME d:string,PEXPIRETIME d:hash,TTL d:kept,\
        EXISTS d:gone,SELECT 3,GET d:string,SELECT 4,DBSIZE";
    let volume = Volume::new(&on_disk("d", write));
    let node = volume.start(&[]);
    run(&mut node.client(), WRITES);
    let before = run(&mut node.client(), READS);
    run(&mut node.client(), "SET memory 1,SET d:last 1");
    stop(node);

    let node = volume.start(&[]);
    assert_eq!(run(&mut node.client(), READS), before);
    assert_eq!(run(&mut node.client(), "EXISTS d:last,EXISTS d:brief memory"), [1, 0]);
}

#[test]
fn every_type_and_ttl_survives_a_kill_under_through_and_around() {
    assert_every_type_survives("write: {mode: Through}", drop);
    assert_every_type_survives("write: {mode: Around}", drop);
}

#[test]
fn every_type_and_ttl_survives_a_clean_stop_under_behind() {
    assert_every_type_survives("write: {mode: Behind, interval: 1h}", |mut node| {
        node.terminate();
        assert!(node.wait_for_exit().success());
    });
}

#[test]
fn a_value_written_around_is_on_disk_only_until_it_is_read() {
    let volume = Volume::new(&on_disk("d", "write: {mode: Around}"));
    let node = volume.start(&[]);
    let mut client = node.client();
    assert_eq!(client.call("SET d:1 value"), "OK");
    assert_eq!(client.call("EPSILON.PEEK d:1").items()[1], Reply::Null);
    assert_eq!(run(&mut client, "GET d:1,GET d:1,GET d:1,GET d:2")[2], "value");
    assert_eq!(client.call("EPSILON.PEEK d:1").items()[1], "value");

    let figures =
        |tier| ["hits_total", "misses_total", "writes_total", "entries"].map(|name| node.tier_metric(name, "d", tier));
    assert_eq!([figures("L2"), figures("L3")], [[2, 2, 1, 1], [1, 1, 1, 1]]);
    assert_eq!(node.tier_metric("timed_reads_total", "d", "L3"), 1);
    let info = client.call("INFO tiers");
    assert!(["tier_L3_d:entries=1,", "disk_failed:0"].iter().all(|line| info.text().contains(line)), "{info:?}");
    wait_until("a read in memory is timed", || {
        (0..100).for_each(|_| assert_eq!(client.call("GET d:1"), "value"));
        node.tier_metric("timed_reads_total", "d", "L2") > 0
    });
}

/// `data` has one hash tag, and has been written. Each command gets keys that no earlier one has brought into memory.
pub fn assert_commands_find_values_on_disk(data: Dataset, mut owner: Client, client: &mut Client) {
    let is_away = |key: &String| owner.call(&format!("EPSILON.PEEK {key}")).items()[1] == Reply::Null;
    let keys: Vec<_> = data.keys().filter(is_away).take(9).collect();
    let [a, b, c, d, e, f, g, h, i] = &keys[..] else { panic!("only {keys:?} are on disk") };
    let value = |key: &str| Reply::Text(data.value(key));
    assert_eq!(client.call(&format!("MGET {a} {b}")).items(), [value(a), value(b)]);
    let replies = run(client, &format!("MULTI,APPEND {c} !,GET {d},EXEC"));
    assert_eq!(replies[3].items(), [Reply::Integer(data.value_bytes as i64 + 1), value(d)]);
    let script = "return{redis.call('GET',KEYS[1]),redis.call('GET',ARGV[1])}";
    assert_eq!(client.call(&format!("EVAL {script} 1 {e} {f}")).items(), [value(e), value(f)]);
    assert_eq!(run(client, &format!("RENAME {g} {h},GET {h},GET {g}"))[1..], [value(g), Reply::Null]);
    assert_eq!(client.call(&format!("SET {i} new GET")), value(i));
}

#[test]
fn five_times_the_memory_reads_back_whole() {
    let volume = Volume::new(&on_disk("d", ""));
    let node = volume.start(&["--memory", "4Mi", "--threads", "2"]);
    let (data, tagged) = (Dataset::new("d:", 660, 32_000), Dataset::new("d:{tag}", 50, 8000));
    let mut client = node.client();
    tagged.write(&mut client);
    data.write(&mut client);
    assert_eq!(data.present(&mut client), data.count);
    assert_eq!(node.tier_metric("evictions_total", "d", "L3"), 0);
    assert!(node.tier_metric("hits_total", "d", "L3") < 800, "values left memory again before they were read");
    assert_eq!(node.metric("epsilon_memory_budget_bytes"), 512 << 10);
    assert!(node.tier_metric("evictions_total", "d", "L2") > 600);
    assert_commands_find_values_on_disk(tagged, node.client(), &mut client);
}

#[test]
fn a_script_that_has_begun_is_not_stopped_by_max_pending() {
    let volume = Volume::new(&on_disk("d", "write: {mode: Behind, maxPending: 5}"));
    let node = volume.start(&[]);
    let script = "for\ti=1,50\tdo\tredis.call('SET','d:'..i,i)end\treturn\t1";
    assert_eq!(node.client().pipeline([&format!("EVAL {script} 0"), "DBSIZE"]), [1, 50]);
}

#[test]
fn l3_size_is_held_by_eviction_and_by_refusal_under_never() {
    let volume = Volume::new(&(on_disk("d", "") + &on_disk("kept", "eviction: {algorithm: Never}")));
    let node = volume.start(&["--memory", "8Mi", "--disk-size", "3Mi"]);
    let (flood, kept, mut client) = (Dataset::new("d:", 600, 8000), Dataset::new("kept:", 400, 8000), node.client());
    flood.write(&mut client);
    wait_until("the disk is within its budget", || {
        node.metric("epsilon_disk_used_bytes") <= node.metric("epsilon_disk_budget_bytes")
    });
    let present = flood.present(&mut client);
    assert!((200..280).contains(&present), "{present}");
    assert_eq!(node.tier_metric("evictions_total", "d", "L3"), (flood.count - present) as u64);

    let replies = kept.try_write(&mut client);
    let (accepted, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|&reply| *reply == "OK");
    let named = |reply: &&Reply| reply.error().starts_with("OOM command not allowed for policy kept: l3.size");
    assert!(accepted.len() > 200 && !refused.is_empty() && refused.iter().all(named), "{refused:?}");
    assert_eq!(kept.present(&mut client), accepted.len());
}

#[test]
fn a_node_without_a_data_directory_serves_from_memory_and_warns_once() {
    let node = Node::with_policies(&policy("d", "tiers: [L3]"), &[]);
    let (data, mut client) = (Dataset::new("d:", 10, 100), node.client());
    data.write(&mut client);
    std::fs::write(node.policy_file(), policy("d", "tiers: [L3], ttl: {default: 1h}")).unwrap();
    wait_until("the policies are reloaded", || node.log().matches("policies loaded").count() == 2);
    assert_eq!(data.present(&mut client), data.count);
    assert_eq!(node.log().matches("no --data-dir").count(), 1);
}
