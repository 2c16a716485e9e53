//! One change to a large collection under L3, counted in the bytes that the disks are given.

use crate::disk::on_disk;
use crate::disk_encryption::{ENCRYPTED, set_keys};
use crate::harness::{Client, Cluster, Node, Reply, Spec, Volume, wait_until};

/// The least that each collection takes.
const COLLECTION_BYTES: u64 = 40_000;
const CHANGES: &str = "HSET d:{t}hash new 1,HINCRBY d:{t}hash new 1,EXPIRE d:{t}hash 9000,SADD d:{t}set new,SPOP d:{t}set,\
    ZINCRBY d:{t}sorted 1.5 new,ZPOPMIN d:{t}sorted,RPUSH d:{t}list new,LPOP d:{t}list,LINSERT d:{t}list BEFORE new x";
const READS: &str = "HGETALL d:{t}hash,PEXPIRETIME d:{t}hash,SMEMBERS d:{t}set,ZRANGE d:{t}sorted 0 -1 WITHSCORES,\
    LRANGE d:{t}list 0 -1";

fn run(client: &mut Client, commands: &str) -> Vec<Reply> {
    let replies: Vec<_> = commands.split(',').map(|command| client.call(command)).collect();
    assert_eq!(replies.iter().find(|reply| matches!(reply, Reply::Error(_))), None);
    replies
}

fn create(client: &mut Client) {
    let members: String = (0..200).map(|number| format!(" {number}.{:0200} {number:0200}", 0)).collect();
    for start in ["HSET d:{t}hash", "SADD d:{t}set", "ZADD d:{t}sorted", "RPUSH d:{t}list"] {
        run(client, &format!("{start}{members}"));
    }
}

fn written_bytes(node: &Node) -> u64 {
    node.metric("epsilon_disk_written_bytes_total")
}

#[test]
fn changes_cost_an_encrypted_volume_their_own_size_and_survive_a_kill() {
    let volume = Volume::new(&on_disk("d", ""));
    set_keys(&volume, &[("first", '1')]);
    let mut node = volume.start(&ENCRYPTED);
    create(&mut node.client());
    for _ in 0..2 {
        let before_bytes = written_bytes(&node);
        run(&mut node.client(), CHANGES);
        assert!(written_bytes(&node) - before_bytes < COLLECTION_BYTES / 10);
        let values = run(&mut node.client(), READS);
        drop(node);
        node = volume.start(&ENCRYPTED);
        assert_eq!(run(&mut node.client(), READS), values);
    }
}

#[test]
fn a_replica_appends_changes_to_values_that_it_has_on_disk_only_and_serves_them_after_a_failover() {
    let policies = on_disk("d", "write: {mode: Around, timeout: 30s}");
    let mut cluster = Cluster::start(Spec { nodes: 2, durable: true, policies, ..Spec::default() });
    let owner = cluster.primary_of("{t}");
    let (mut client, replica) = (cluster.client(owner), cluster.node(1 - owner));
    let await_replica = |writes| {
        wait_until("the replica's disk has them", || replica.tier_metric("writes_total", "d", "L3") >= writes);
    };
    create(&mut client);
    await_replica(4);
    let before_bytes: u64 = cluster.nodes().map(written_bytes).sum();
    for (change, writes) in CHANGES.split(',').zip(5..) {
        run(&mut client, change);
        await_replica(writes);
    }
    // A replica that was sent a whole value would write it whole.
    assert!(cluster.nodes().map(written_bytes).sum::<u64>() - before_bytes < COLLECTION_BYTES / 4);
    assert_eq!(replica.tier_metric("timed_reads_total", "d", "L3"), 0);

    let values = run(&mut client, READS);
    cluster.kill(owner);
    assert_eq!(run(&mut cluster.client(1 - owner), READS), values);
}
