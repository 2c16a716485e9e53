//! Publishing, subscribing and keyspace notifications.

use crate::harness::{Cluster, Node, Spec, policy, wait_until};
use crate::transcript::{check, show};

#[test]
fn a_message_reaches_the_subscribers_of_every_node() {
    let cluster = Cluster::start(Spec::default());
    let [publisher, plain, modern] = &mut [0, 1, 2].map(|ordinal| cluster.client(ordinal));
    check(plain, "SUBSCRIBE news => [subscribe news :1]\nSSUBSCRIBE news => [ssubscribe news :1]\nGET a => -ERR");
    modern.call("HELLO 3");
    check(modern, "PSUBSCRIBE n* => [psubscribe n* :1]\nGET a => nil");
    check(
        publisher,
        "PUBLISH news one => :2
         SPUBLISH news two => :1
         PUBLISH other three => :0
         PUBSUB CHANNELS => [news]
         PUBSUB NUMSUB news => [news :1]
         PUBSUB NUMPAT => :1",
    );
    modern.expect_bytes(">4\r\n$8\r\npmessage\r\n$2\r\nn*\r\n$4\r\nnews\r\n$3\r\none\r\n");
    check(
        plain,
        "=> [message news one]
         => [smessage news two]
         PING => [pong ]
         UNSUBSCRIBE => [unsubscribe news :0]
         RESET => RESET
         PING => PONG",
    );
    modern.call("QUIT");
    wait_until("nobody listens", || publisher.call("PUBLISH news four").integer() == 0);
}

#[test]
fn keyspace_notifications_span_the_cluster() {
    let cluster = Cluster::start(Spec { policies: policy("few", "limits: {entries: 3}"), ..Spec::default() });
    let (key, writer, listener) = (cluster.key_on(2, "k"), &mut cluster.client(0), &mut cluster.client(1));
    check(writer, "CONFIG SET notify-keyspace-events KEA => OK\nCONFIG SET notify-keyspace-events ? => -ERR");
    check(listener, "CONFIG GET notify-* => [notify-keyspace-events AKE]");
    listener.call(&format!("SUBSCRIBE __keyspace@0__:{key}"));
    let commands = ["HSET KEY a 1 b 2", "HDEL KEY a b", "INCR KEY", "RENAME KEY {KEY}2", "SET KEY v PX 1"];
    writer.pipeline(commands.map(|command| command.replace("KEY", &key)));
    for event in ["hset", "hdel", "del", "incrby", "rename_from", "set", "expire", "expired"] {
        check(listener, &format!("=> [message __keyspace@0__:{key} {event}]"));
    }
    listener.call("SUBSCRIBE __keyevent@0__:evicted");
    writer.pipeline((0..100).map(|number| format!("SET few:{number} v")));
    assert!(show(&listener.read()).starts_with("[message __keyevent@0__:evicted few:"));
}

#[test]
fn a_subscriber_that_does_not_read_is_disconnected() {
    let node = Node::start(&["--memory", "64Mi"]);
    let (publisher, subscriber) = (&mut node.client(), &mut node.client());
    subscriber.call("SUBSCRIBE news");
    let publish = format!("PUBLISH news {}", "x".repeat(1 << 20));
    wait_until("the subscriber is gone", || publisher.call(&publish).integer() == 0);
    assert!(publisher.call("INFO stats").text().contains("client_output_buffer_limit_disconnections:1\r"));
}
