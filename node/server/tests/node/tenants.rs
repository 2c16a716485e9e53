//! Users: what each may do, and that a confined one cannot read, change or learn of another's keys.

use epsilon_commands::{Command, Keys};
use epsilon_control::access::{AccessLevel, User};
use epsilon_control::message::Password;
use serde_json::json;

use crate::harness::{Client, Cluster, Reply, Request, Spec, policy, wait_until};

/// In every key, channel, value and name that is not the tenant's.
pub const SECRET: &str = "s3cret";
pub const MASTER: &str = "master-key";

pub fn user(name: &str, access: AccessLevel, prefixes: &[&str]) -> User {
    let prefixes = prefixes.iter().map(ToString::to_string).collect();
    User {
        name: name.into(),
        passwords: vec![Password(format!("{name}-pw"))],
        access,
        prefixes,
        requests_per_second: None,
    }
}

pub fn with_users(spec: Spec, users: Vec<User>) -> Cluster {
    let cluster = Cluster::start(spec);
    cluster.configure(|settings| (settings.password, settings.users) = (Some(Password(MASTER.into())), users));
    cluster
}

pub fn log_in(mut client: Client, name: &str) -> Client {
    let password = if name == "default" { MASTER.to_owned() } else { format!("{name}-pw") };
    assert_eq!(client.call(&format!("AUTH {name} {password}")), "OK");
    client
}

/// Three nodes with another user's keys on each, in L1 too, and a tenant `me` that has the prefix `my:` and all rights.
pub fn shared_cluster() -> (Cluster, Client, Vec<String>) {
    let policies = policy(SECRET, "tiers: [L1, L2], l1: {promoteAfterHits: 1}");
    let cluster = with_users(Spec { policies, ..Spec::default() }, vec![user("me", AccessLevel::Admin, &["my:"])]);
    let mut master = log_in(cluster.client(0), "default");
    master.pipeline([
        "CONFIG SET notify-keyspace-events KEA slowlog-log-slower-than 0",
        &format!("CLIENT SETNAME {SECRET}"),
    ]);
    let theirs: Vec<_> = (0..3).map(|ordinal| cluster.key_on(ordinal, &format!("{SECRET}:"))).collect();
    for key in &theirs {
        master.call(&format!("EPSILON.SET {key} {SECRET} TAG shared")).text();
        (0..300).for_each(|_| assert_eq!(master.call(&format!("GET {key}")), SECRET));
    }
    (cluster, master, theirs)
}

/// One request for each place where the command can name a key, with another's key there and the tenant's elsewhere.
fn with_foreign_key(command: &Command, foreign: &str) -> Vec<String> {
    let least = usize::from(command.arity.unsigned_abs());
    let (mut words, places): (Vec<String>, Vec<usize>) = match command.keys {
        Keys::None => return Vec::new(),
        Keys::Range { first, last, step } => {
            let (first, step) = (usize::from(first), usize::from(step));
            let count = if last < 0 { least.max(first + step) + step } else { least.max(last as usize + 1) };
            (vec!["my:1".into(); count], (first..=usize::try_from(last).unwrap_or(count - 1)).step_by(step).collect())
        }
        Keys::Counted { count_at } => {
            let (at, mut words) = (usize::from(count_at), vec!["my:1".to_owned(); least + 1]);
            words[at] = "2".into();
            (words, (1..at).chain([at + 1, at + 2]).collect())
        }
        Keys::Script => (["", "return", "2", "my:1", "my:2"].map(String::from).into(), vec![3, 4]),
        Keys::Sort => (["", "my:1", "STORE", "my:2"].map(String::from).into(), vec![1, 3]),
    };
    words[0] = command.name.into();
    let replaced = |at: usize| [&words[..at], &[foreign.to_owned()], &words[at + 1..]].concat().join(" ");
    places.into_iter().map(replaced).collect()
}

/// The ways to try each command that names no key. `%k` stands for another's key, and `%s` for its slot.
fn keyless(name: &str) -> &'static [&'static str] {
    match name {
        "ping" | "time" | "hello" | "command" | "dbsize" | "randomkey" | "unwatch" | "multi" | "exec" | "discard" => {
            &[""]
        }
        "readonly" | "readwrite" | "asking" | "unsubscribe" | "punsubscribe" | "sunsubscribe" | "quit" | "reset" => {
            &[""]
        }
        "flushdb" | "flushall" | "epsilon.stats" | "epsilon.health" => &[""],
        "echo" | "select" | "auth" | "epsilon.correlate" => &["0"],
        "wait" => &["0 1"],
        "info" => &["", "everything"],
        "config" => &["GET *"],
        "script" => &["EXISTS 0"],
        "keys" => &["*"],
        "scan" => &["0 COUNT 100000"],
        "client" => &["LIST", "KILL TYPE normal", "KILL TYPE pubsub", "KILL USER default"],
        "slowlog" => &["GET -1", "RESET"],
        "pubsub" => &["CHANNELS", "SHARDCHANNELS"],
        "cluster" => &["GETKEYSINSLOT %s 100"],
        "subscribe" | "ssubscribe" | "epsilon.peek" => &["%k"],
        "psubscribe" => &["*"],
        "publish" | "spublish" => &["%k forged", "__keyspace@0__:%k del"],
        "epsilon.keys" | "epsilon.hotkeys" => &[""],
        "epsilon.warm" => &["s3cret"],
        "epsilon.invalidate" => &["KEY %k", "TAG shared", "PREFIX s", "PATTERN *", "POLICY s3cret", "ALL"],
        _ => panic!("say how a tenant could use {name} on another's keys"),
    }
}

#[test]
fn no_command_lets_a_confined_tenant_read_change_or_learn_of_anothers_keys() {
    let (cluster, mut master, theirs) = shared_cluster();
    let mut listener = log_in(cluster.client(0), "default");
    listener.pipeline([format!("SUBSCRIBE {}", theirs[0]), format!("SSUBSCRIBE {}", theirs[0])]);
    for (port, key) in
        theirs.iter().map(|key| (cluster.node(0).plain, key)).chain([(cluster.node(0).cluster, &theirs[0])])
    {
        let slot = epsilon_control::slot::slot_of(key.as_bytes()).to_string();
        for command in epsilon_commands::all() {
            // Anew, since a tenant may kill its own connections.
            let mut tenant = log_in(Client::connect(port), "me");
            for request in with_foreign_key(command, key) {
                assert!(tenant.call(&request).error().starts_with("NOPERM"), "{request}");
                let replies = tenant.pipeline(["MULTI", &request, "EXEC"]);
                assert!(replies[2].error().starts_with("EXECABORT"), "{request}");
                let script = format!("EVAL return(redis.call(unpack(ARGV))) 0 {request}");
                assert!(matches!(tenant.call(&script), Reply::Error(error) if !error.contains(SECRET)), "{script}");
            }
            for arguments in if command.keys == Keys::None { keyless(command.name) } else { &[] } {
                let request = format!("{} {}", command.name, arguments.replace("%k", key).replace("%s", &slot));
                let request = request.trim_end();
                for requests in [vec![request], vec!["MULTI", request, "EXEC"]] {
                    let mut tenant = log_in(Client::connect(port), "me");
                    requests.iter().for_each(|request| tenant.send(request));
                    let replies: Vec<_> = requests.iter().map_while(|_| tenant.try_read().ok()).collect();
                    // The slow log rightly has the tenant's own attempts, so there only the owner's requests count.
                    let signs: &[&str] = if command.name == "slowlog" {
                        &["EPSILON.SET", "SETNAME", "GET\"), Text(\"s3"]
                    } else {
                        &[SECRET]
                    };
                    assert!(!signs.iter().any(|sign| format!("{replies:?}").contains(sign)), "{request}: {replies:?}");
                }
            }
        }
    }
    assert_eq!(master.call(&format!("MGET {}", theirs.join(" "))).items(), [SECRET; 3]);
    assert_eq!(listener.call("PING").items()[0], "pong", "nothing was published to it, and it was not killed");
}

#[test]
fn no_http_route_does_either() {
    let (cluster, mut master, theirs) = shared_cluster();
    let node = cluster.node(0);
    let document = node.call("GET /api/openapi.json").json();
    let operations = document["paths"].as_object().unwrap().iter().flat_map(|(path, item)| {
        item.as_object().unwrap().keys().filter(|key| *key != "parameters").map(move |method| (method, path))
    });
    for ((method, path), key) in operations.flat_map(|route| theirs.iter().map(move |key| (route, key))) {
        let line = format!("{} {}", method.to_uppercase(), path.replace("{key}", key));
        let attempts = match path.as_str() {
            "/api/cache/{key}" | "/api/stats" | "/api/health" => vec![(None, 403)],
            "/api/keys" | "/api/openapi.json" => vec![(None, 200)],
            "/api/batch-get" => vec![(Some(json!({"keys": ["my:1", key]})), 403)],
            "/api/invalidate" => vec![
                (Some(json!({"key": key})), 403),
                (Some(json!({"tag": "shared"})), 200),
                (Some(json!({"prefix": "s"})), 200),
                (Some(json!({"pattern": "*"})), 200),
                (Some(json!({"policy": SECRET})), 200),
                (Some(json!({"all": true})), 200),
            ],
            _ => panic!("say how a tenant could use {path} on another's keys"),
        };
        for (body, status) in attempts {
            let request = body.into_iter().fold(node.request(&line).login("me", "me-pw"), Request::json);
            let response = request.send().expect(status);
            assert!(!String::from_utf8_lossy(&response.body).contains(SECRET), "{line}");
        }
    }
    assert_eq!(master.call(&format!("MGET {}", theirs.join(" "))).items(), [SECRET; 3]);
}

#[test]
fn scripts_sorts_and_counts_see_only_the_tenants_keys() {
    let lone = with_users(Spec { nodes: 1, ..Spec::default() }, vec![user("me", AccessLevel::ReadWrite, &["my:"])]);
    let (mut master, mut tenant) = (log_in(lone.client(0), "default"), log_in(lone.client(0), "me"));
    master.pipeline(["SET theirs:{t}1 5", "SET theirs:{t}2 6"]);
    tenant.pipeline(["RPUSH my:{t}list 1 2", "SET my:{t}1 x"]);
    for sort in ["SORT my:{t}list GET theirs:{t}*", "SORT_RO my:{t}list BY theirs:{t}*"] {
        assert!(tenant.call(sort).error().starts_with("NOPERM"), "{sort}");
    }
    assert_eq!(tenant.call("SORT my:{t}list GET my:{t}*").items()[0], "x");
    let mut script = |call: &str| tenant.call(&format!("EVAL return(redis.call({call})) 0"));
    assert_eq!(script("'dbsize'"), 2);
    assert_eq!(script("'keys','*1'").items(), ["my:{t}1"]);
    assert_eq!(script("'scan',0").items()[1].items().len(), 2);
    assert!(script("'publish','theirs','x'").error().contains("NOPERM"));
    assert_eq!(script("'flushall'"), "OK");
    assert_eq!((tenant.call("DBSIZE"), master.call("KEYS *").items().len()), (Reply::Integer(0), 2));
}

#[test]
fn notifications_and_tracking_tell_a_tenant_only_of_its_own_keys() {
    let (cluster, mut master, theirs) = shared_cluster();
    let [mut subscriber, mut follower] = [1, 2].map(|ordinal| log_in(cluster.client(ordinal), "me"));
    subscriber.call("PSUBSCRIBE *");
    let redirect = format!("CLIENT TRACKING ON REDIRECT {}", master.call("CLIENT ID").integer());
    for ordinal in 0..2 {
        let replies = log_in(cluster.client(ordinal), "me").pipeline([&redirect, "SCAN 0 COUNT 1"]);
        assert!(replies[0].error().contains("does not exist") && replies[1].items()[0] == "0", "{replies:?}");
    }
    follower.pipeline(["HELLO 3", "CLIENT TRACKING ON BCAST"]);
    for key in &theirs {
        let mine = format!("my:{{{key}}}");
        master.pipeline([format!("SET {key} new"), format!("PUBLISH {key} x"), format!("SET {mine} new")]);
        let [by_key, by_event] = [(); 2].map(|()| subscriber.read());
        assert!(by_key.items()[2].text().ends_with(&mine) && by_event.items()[3] == mine.as_str(), "{by_key:?}");
        assert_eq!(follower.read().items()[1].items(), [mine.as_str()]);
    }
}

#[test]
fn each_access_level_and_rate_holds() {
    let limited = User { requests_per_second: Some(5), ..user("slow", AccessLevel::Admin, &[]) };
    let users = vec![user("reader", AccessLevel::ReadOnly, &[]), user("writer", AccessLevel::ReadWrite, &[]), limited];
    let cluster = with_users(Spec { nodes: 1, ..Spec::default() }, users);
    let [mut reader, mut writer, mut slow] = ["reader", "writer", "slow"].map(|name| log_in(cluster.client(0), name));
    for command in epsilon_commands::all().iter().filter(|it| it.flags.contains(epsilon_commands::Flags::WRITE)) {
        let words =
            std::iter::once(command.name).chain(std::iter::repeat("1")).take(command.arity.unsigned_abs().into());
        assert!(reader.call(&words.collect::<Vec<_>>().join(" ")).error().starts_with("NOPERM"), "{}", command.name);
    }
    assert_eq!((writer.call("SET k v").text(), reader.call("GET k").text()), ("OK", "v"));
    for command in ["CONFIG SET slowlog-max-len 1", "SCRIPT FLUSH", "SLOWLOG RESET"] {
        assert!(writer.call(command).error().starts_with("NOPERM"), "{command}");
    }
    let replies = slow.pipeline(["GET k"; 1000]);
    assert_eq!(replies[..5], ["v"; 5]);
    assert!(replies.iter().filter(|reply| matches!(reply, Reply::Error(it) if it.contains("too many"))).count() > 900);
}

#[test]
fn an_http_request_is_one_request_to_its_users_rate() {
    let limited = User { requests_per_second: Some(1), ..user("slow", AccessLevel::ReadOnly, &[]) };
    let cluster = with_users(Spec { nodes: 1, ..Spec::default() }, vec![limited]);
    let read = || cluster.node(0).request("GET /api/cache/key?database=3").login("slow", "slow-pw").send();
    read().expect(404);
    wait_until("the rate is passed", || read().status == 429);
}

#[test]
fn a_rotation_keeps_connections_and_a_removed_or_narrowed_user_loses_them() {
    let users = ["stays", "goes", "narrows"].map(|name| user(name, AccessLevel::ReadWrite, &[]));
    let cluster = with_users(Spec { nodes: 1, ..Spec::default() }, users.into());
    let [mut stays, mut goes, mut narrows] = ["stays", "goes", "narrows"].map(|name| log_in(cluster.client(0), name));
    stays.call("EPSILON.LEASE held PX 300000");
    goes.send_bytes(b"SET before 1\r\nEPSILON.LEASE held PX 300000\r\nSET after 1\r\n");
    wait_until("it waits for the lease", || stays.call("EXISTS before") == 1);
    cluster.configure(|settings| settings.users[0].passwords.insert(0, Password("next".into())));
    assert_eq!(cluster.client(0).pipeline(["AUTH stays next", "AUTH stays stays-pw"]), ["OK"; 2]);
    cluster.configure(|settings| {
        settings.users[0].passwords.pop();
        settings.users[2].prefixes = vec!["only:".into()];
        settings.users.remove(1);
    });
    wait_until("they are closed", || goes.try_read().is_err() && narrows.is_closed());
    assert_eq!(stays.call("EXISTS after"), 0);
    for old in ["AUTH stays stays-pw", "AUTH goes goes-pw", "AUTH default stays-pw"] {
        assert!(cluster.client(0).call(old).error().starts_with("WRONGPASS"), "{old}");
    }
}
