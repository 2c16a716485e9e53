//! The audit trail.

use epsilon_control::access::{AccessLevel, AuditLevel};
use serde_json::Value;

use crate::harness::{Cluster, Spec, encode, wait_for};
use crate::tenants::{MASTER, log_in, user, with_users};

fn outcome(line: &Value) -> String {
    ["operation", "result"].map(|field| line[field].as_str().unwrap()).join(" ")
}

#[test]
fn each_level_records_its_operations_with_who_and_the_result_but_no_value_password_or_address() {
    let cluster = with_users(Spec { nodes: 2, ..Spec::default() }, vec![user("me", AccessLevel::ReadWrite, &["my:"])]);
    let (node, key) = (cluster.node(0), cluster.key_on(1, "my:"));
    let writes = ["set ok", "get NOPERM", "lpush WRONGTYPE", "eval ERR", "auth WRONGPASS", "flushdb ok"];
    let all = ["set ok", "get ok", "get NOPERM", "lpush WRONGTYPE", "eval ERR", "auth WRONGPASS", "flushdb ok"];
    let mut client = log_in(node.client(), "me");
    client.call("EPSILON.CORRELATE order-17");
    let mut seen = 0;
    let levels = [AuditLevel::None, AuditLevel::Invalidations, AuditLevel::Writes, AuditLevel::All];
    for (level, expected) in levels.into_iter().zip([&[][..], &["flushdb ok"], &writes, &all]) {
        cluster.configure(|settings| settings.audit = level);
        let script = "EVAL return(redis.error_reply(ARGV[1])) 0 PLANTED";
        let (set, get, push) = (format!("SET {key} PLANTED"), format!("GET {key}"), format!("LPUSH {key} PLANTED"));
        client.pipeline([&set, &get, "GET theirs", &push, script, "AUTH PLANTED", "FLUSHDB"]);
        let lines = wait_for("they are written", || Some(node.audit()).filter(|it| it.len() >= seen + expected.len()));
        assert_eq!(lines[seen..].iter().map(outcome).collect::<Vec<_>>(), expected, "{level:?}");
        seen = lines.len();
    }
    client.send_bytes(&encode(&[&b"DEL"[..], b"my:\"}\n{\xff"]));
    let lines = wait_for("it is written", || Some(node.audit()).filter(|lines| lines.len() > seen));
    assert_eq!(lines[seen]["keys"][0], "my:\"}\n{\\xff");
    for line in &lines {
        assert!(line["user"] == "me" && line["correlationId"] == "order-17" && line["client"] == lines[0]["client"]);
        line["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    }
    let everything = format!("{lines:?}{}{}", node.log(), cluster.node(1).log());
    assert!(!["PLANTED", "me-pw", MASTER].iter().any(|planted| everything.contains(planted)), "{everything}");
    assert!(!format!("{lines:?}").contains("127.") && !node.log().contains(&key));
}

#[test]
fn a_transaction_hides_neither_a_failed_login_nor_where_a_flush_ran() {
    let cluster = Cluster::start(Spec { nodes: 1, ..Spec::default() });
    cluster.configure(|settings| settings.audit = AuditLevel::Writes);
    cluster.client(0).pipeline(["MULTI", "AUTH me guess", "FLUSHDB soon", "SELECT 3", "FLUSHDB", "EXEC"]);
    let is_whole = |lines: &Vec<Value>| lines.last().is_some_and(|line| line["operation"] == "exec");
    let lines = wait_for("they are written", || Some(cluster.node(0).audit()).filter(is_whole));
    let ran = lines.iter().filter(|line| line["result"] != "queued");
    let told: Vec<_> = ran.map(|line| format!("{} in {}", outcome(line), line["database"])).collect();
    assert_eq!(told, ["auth WRONGPASS in 0", "flushdb ERR in 0", "flushdb ok in 3", "exec ok in 3"]);
}
