//! Lua scripts, on one node and across a cluster.

use crate::harness::{Cluster, Node, Spec, policy, wait_until};
use crate::transcript::{check, show, transact};

#[test]
fn a_script_may_use_any_key_of_its_node_and_no_other() {
    let cluster =
        Cluster::start(Spec { threads: 2, policies: policy("s", "replication: {mode: Sync}"), ..Spec::default() });
    let (declared, near, far) = (cluster.key_on(1, "a"), cluster.key_on(1, "s:"), cluster.key_on(2, "c"));
    let script = r#""return redis.call('incr', ARGV[1])""#;
    check(
        &mut cluster.client(0),
        &format!(
            "EVAL {script} 1 {declared} {near} => :1
             EVAL {script} 1 {declared} {far} => -CROSSSLOT
             EVAL {script} 2 {declared} {far} x => -CROSSSLOT
             EVAL_RO {script} 1 {declared} {near} => -ERR
             EVAL {script} 9 => -ERR
             EVAL \"return redis.call('keys', '*')\" 0 => -CROSSSLOT
             MGET {near} {far} => [1 nil]"
        ),
    );
    // The key is Sync, so the reply waited for its replica.
    let replica = cluster.assignment(&near).in_sync[0].ordinal;
    check(&mut cluster.client(replica), &format!("EPSILON.PEEK {near} => [replica 1 :-1]"));
}

#[test]
fn loaded_scripts_reach_every_node_and_those_that_join() {
    let mut cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let digest = cluster.client(0).call("SCRIPT LOAD return(7)").text().to_owned();
    check(&mut cluster.client(1), &format!("EVALSHA {digest} 0 => :7\nEVAL return 0 => nil"));
    check(&mut cluster.client(0), "EVALSHA 63143B6F8007B98C53CA2149822777B3566F9241 0 => nil");
    cluster.resize(3);
    let client = &mut cluster.client(2);
    wait_until("the new node has the script", || show(&client.call(&format!("SCRIPT EXISTS {digest}"))) == "[:1]");
    check(client, "SCRIPT FLUSH => OK\nSCRIPT LOAD ( => -ERR");
    check(&mut cluster.client(0), &format!("EVALSHA {digest} 0 => -NOSCRIPT"));
}

#[test]
fn a_script_keeps_its_place_in_a_pipeline_and_in_a_transaction() {
    let node = Node::start(&["--threads", "2"]);
    let (client, script) = (&mut node.client(), "EVAL return(redis.call('incr','n')) 0");
    let replies = client.pipeline([script, "GET n", script, "INCR n", script]);
    assert_eq!(replies.iter().map(show).collect::<Vec<_>>(), [":1", "1", ":2", ":3", ":4"]);
    assert_eq!(transact(client, &["DEL n", script, "EVAL return(redis.call('keys','*')) 0"]), "[:1 :1 [n]]");
}

#[test]
fn a_script_meets_the_limits_of_any_write_and_its_own() {
    let node = Node::with_policies(&policy("p", "eviction: {algorithm: Never}, limits: {entries: 2}"), &[]);
    let client = &mut node.client();
    check(client, r#"EVAL "for i = 1, 9999 do redis.call('set', 'p:' .. i, i) end" 0 => -OOM"#);
    client.send_bytes(b"EVAL \"while true do end\" 0\r\n");
    assert!(client.read().error().contains("time limit"));
    check(client, "DBSIZE => :2");
}
