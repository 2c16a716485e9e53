//! Client-side caching: `CLIENT TRACKING`.

use crate::harness::{Client, Cluster, Node, Spec};
use crate::transcript::{check, show, transact};

fn tracker(mut client: Client, options: &str) -> Client {
    client.call("HELLO 3");
    check(&mut client, &format!("CLIENT TRACKING ON {options} => OK"));
    client
}

/// A link that is still opening would flush the caches. A subscription waits for its node's links.
fn linked_cluster() -> Cluster {
    let cluster = Cluster::start(Spec::default());
    cluster.nodes().for_each(|node| _ = node.client().call("SUBSCRIBE any"));
    cluster
}

#[test]
fn each_mode_hears_of_the_keys_that_it_asked_for() {
    let cluster = linked_cluster();
    let (a, b, writer) = (cluster.key_on(1, "a"), cluster.key_on(1, "b"), &mut cluster.client(2));
    let [every, opt_in, opt_out, prefix] =
        &mut ["", "OPTIN", "OPTOUT", "BCAST PREFIX b"].map(|options| tracker(cluster.client(0), options));
    check(every, &format!("GET {b} => nil"));
    check(opt_in, &format!("GET {a} => nil\nCLIENT CACHING YES => OK"));
    assert_eq!(transact(opt_in, &[&format!("PTTL {b}"), &format!("GET {b}")]), "[:-2 nil]");
    check(opt_out, &format!("CLIENT CACHING NO => OK\nGET {a} => nil\nGET {b} => nil"));
    check(writer, &format!("SET {a} 1 => OK\nSET {b} 1 => OK"));
    for client in [every, opt_in, opt_out, prefix] {
        check(client, &format!("=> [invalidate [{b}]]\nPING => PONG"));
    }
}

#[test]
fn noloop_spares_a_client_its_own_writes_but_not_an_expiry_or_a_flush() {
    let cluster = linked_cluster();
    let (a, b, client) =
        (cluster.key_on(1, "a"), cluster.key_on(1, "b"), &mut tracker(cluster.client(0), "BCAST NOLOOP"));
    check(client, &format!("SET {a} 1 => OK\nSET {b} 1 PX 1 => OK\n=> [invalidate [{b}]]"));
    cluster.client(2).call("FLUSHALL");
    check(client, "=> [invalidate nil]");
}

#[test]
fn invalidations_can_be_redirected_to_a_client_of_another_node() {
    let cluster = linked_cluster();
    let (key, reader, target) = (cluster.key_on(2, "k"), &mut cluster.client(0), &mut cluster.client(1));
    let id = target.call("CLIENT ID").integer();
    target.call("SUBSCRIBE __redis__:invalidate");
    check(
        reader,
        &format!(
            "CLIENT TRACKING ON REDIRECT {} => -ERR
             CLIENT TRACKING ON REDIRECT {id} => OK
             CLIENT TRACKINGINFO => [flags [on] redirect :{id} prefixes []]
             GET {key} => nil
             SET {key} 1 => OK",
            id + 1000
        ),
    );
    check(target, &format!("=> [message __redis__:invalidate [{key}]]"));
}

#[test]
fn a_cached_key_is_invalidated_when_it_moves_and_when_its_owner_dies() {
    let mut cluster = linked_cluster();
    let (key, client) = (cluster.key_on(2, "k"), &mut tracker(cluster.client(0), ""));
    check(client, &format!("GET {key} => nil"));
    cluster.resize(2);
    check(client, &format!("=> [invalidate [{key}]]"));
    let client = &mut tracker(cluster.client(0), "");
    cluster.kill(1);
    check(client, "=> [invalidate nil]");
}

#[test]
fn a_full_table_invalidates_keys_early() {
    let node = Node::start(&["--memory", "64Mi"]);
    let mut client = tracker(node.client(), "");
    let keys: Vec<_> = (0..2000).map(|number| format!("{number:01000}")).collect();
    client.call(&format!("EXISTS {}", keys.join(" ")));
    assert!(show(&client.read()).starts_with("[invalidate [0"));
    let info = node.client().call("INFO stats");
    let tracked = info.text().lines().find_map(|line| line.strip_prefix("tracking_total_keys:")).unwrap();
    assert!((1..1000).contains(&tracked.parse().unwrap()), "{tracked}");
}
