//! What monitoring and administration ask of a node.

use crate::harness::{Client, Cluster, Node, Spec};
use crate::transcript::{check, show};

#[test]
fn wait_returns_once_the_replicas_have_the_writes_and_not_while_one_is_frozen() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let (key, client) = (cluster.key_on(0, "k"), &mut cluster.client(0));
    check(client, &format!("SET {key} 1 => OK\nWAIT 1 0 => :1"));
    check(&mut cluster.client(1), &format!("EPSILON.PEEK {key} => [replica 1 :-1]"));
    cluster.node(1).freeze();
    check(client, &format!("SET {key} 2 => OK\nWAIT 1 50 => :0\nWAIT 1 -1 => -ERR"));
}

#[test]
fn the_slow_log_keeps_the_latest_commands_and_no_password() {
    let node = Node::start(&[]);
    let client = &mut node.client();
    check(client, "CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 2 => OK\nSET a 1 => OK\nGET a => 1");
    client.call("AUTH secret");
    let commands: Vec<_> = client.call("SLOWLOG GET").items().iter().map(|entry| show(&entry.items()[3])).collect();
    assert_eq!(commands, ["[GET a]", "[SET a 1]"]);
    check(client, "CONFIG SET slowlog-log-slower-than -1 => OK\nSLOWLOG RESET => OK\nSLOWLOG LEN => :0");
    check(client, "CONFIG SET maxmemory 1 => -ERR");
}

#[test]
fn info_counts_the_keys_that_will_expire() {
    let node = Node::start(&[]);
    let client = &mut node.client();
    client.pipeline(["MSET a 1 b 1", "EXPIRE a 999", "SETEX c 999 1", "SETEX d 999 1", "PERSIST c", "DEL d"]);
    assert_eq!(client.call("INFO keyspace").text(), "# Keyspace\r\ndb0:keys=3,expires=1,avg_ttl=0\r\n");
}

#[test]
fn clients_are_listed_and_killed_by_filter() {
    let node = Node::start(&[]);
    let (client, subscriber) = (&mut node.client(), &mut node.client());
    subscriber.call("SUBSCRIBE news");
    assert_eq!(client.call("CLIENT LIST TYPE pubsub").text().matches("flags=").collect::<Vec<_>>(), ["flags="]);
    check(client, "CLIENT KILL TYPE normal => :0\nCLIENT KILL TYPE pubsub => :1");
    assert!(subscriber.is_closed());
}

#[test]
fn a_client_can_go_without_replies_wherever_its_keys_are() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let (near, far, client) = (cluster.key_on(0, "k"), cluster.key_on(1, "k"), &mut cluster.client(0));
    let requests = format!(
        "CLIENT REPLY OFF\nINCR {near}\nINCR {far}\nNONSENSE\nCLIENT REPLY SKIP\nPING\nCLIENT REPLY ON\n\
         CLIENT REPLY SKIP\nINCR {far}\nINCR {far}\nINCR {near}\nCLIENT REPLY OFF\nRESET\nPING\n"
    );
    client.send_bytes(requests.as_bytes());
    client.expect_bytes("+OK\r\n:3\r\n:2\r\n+RESET\r\n+PONG\r\n");
    check(client, "MULTI => OK\nCLIENT REPLY OFF => -ERR\nEXEC => -EXECABORT");
}

#[test]
fn reads_under_no_touch_count_for_nothing_wherever_the_key_is() {
    let cluster = Cluster::start(Spec { nodes: 2, ..Spec::default() });
    let client = &mut cluster.client(0);
    for key in [cluster.key_on(0, "k"), cluster.key_on(1, "k")] {
        let script = "SET k 1 => OK\nCLIENT NO-TOUCH ON => OK\nGET k => 1\nMULTI => OK\nGET k => QUEUED\nEXEC => [1]\n\
            OBJECT FREQ k => :0\nTOUCH k => :1\nOBJECT FREQ k => :1\nRESET => RESET\nGET k => 1\nOBJECT FREQ k => :2";
        check(client, &script.replace(" k ", &format!(" {key} ")));
    }
    check(client, "CLIENT NO-TOUCH maybe => -ERR\nCLIENT NO-TOUCH ON => OK");
    assert!(client.call("CLIENT INFO").text().contains(" flags=T "));
}

#[test]
fn a_slots_keys_are_counted_and_listed() {
    let node = Node::start(&[]);
    let client = &mut Client::connect(node.cluster);
    client.pipeline((0..5000).map(|number| format!("SET {{a}}{number} 1")).chain(["SET b 1".into()]));
    check(client, "CLUSTER KEYSLOT a => :15495\nCLUSTER COUNTKEYSINSLOT 15495 => :5000");
    check(client, "CLUSTER COUNTKEYSINSLOT 15494 => :0\nCLUSTER COUNTKEYSINSLOT 16384 => -ERR");
    check(client, "CLUSTER KEYSLOT b => :3300\nCLUSTER GETKEYSINSLOT 3300 9 => [b]");
    assert_eq!(client.call("CLUSTER GETKEYSINSLOT 15495 7").items().len(), 7);
}
