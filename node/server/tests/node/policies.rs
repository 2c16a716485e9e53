//! Policies from files: loading, reloading, checking, and what they refuse.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use crate::harness::{Client, Dataset, Node, Reply, policy, program, wait_until};

fn hours_given(client: &mut Client, key: &str) -> i64 {
    (client.pipeline([format!("SET {key} 1"), format!("TTL {key}")])[1].integer() + 1800) / 3600
}

/// The exit code, and all that was printed.
fn run(arguments: &[&str], directory: &Path) -> (i32, String) {
    let output = program().args(arguments).current_dir(directory).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn an_edit_takes_effect_and_a_bad_edit_keeps_the_earlier_policies() {
    let node = Node::with_policies(&policy("page", "ttl: {default: 1h}"), &[]);
    let mut client = node.client();
    assert_eq!((hours_given(&mut client, "page:1"), hours_given(&mut client, "other")), (1, 0));

    fs::write(node.policy_file(), policy("page", "ttl: {default: soon}")).unwrap();
    wait_until("the fault is logged", || node.log().contains("policies.yaml:5: spec.ttl.default"));
    assert_eq!(hours_given(&mut client, "page:1"), 1);
    fs::write(node.policy_file(), "").unwrap();
    wait_until("the emptiness is logged", || node.log().contains("found no CachePolicy"));
    fs::remove_file(node.policy_file()).unwrap();
    wait_until("the loss is logged", || node.log().contains("policies.yaml: cannot be read"));
    assert_eq!(hours_given(&mut client, "page:1"), 1);

    fs::write(node.policy_file(), policy("page", "ttl: {default: 2h}")).unwrap();
    wait_until("the new TTL is in force", || hours_given(&mut client, "page:1") == 2);
}

#[test]
fn a_directory_is_followed_as_files_come_and_go() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("first.yaml"), policy("first", "ttl: {default: 1h}")).unwrap();
    let node = Node::start(&["--policy", directory.path().to_str().unwrap()]);
    let mut client = node.client();
    assert_eq!(hours_given(&mut client, "first:1"), 1);
    fs::write(directory.path().join("second.yaml"), policy("second", "ttl: {default: 2h}")).unwrap();
    fs::remove_file(directory.path().join("first.yaml")).unwrap();
    wait_until("only the second is in force", || {
        (hours_given(&mut client, "first:1"), hours_given(&mut client, "second:1")) == (0, 2)
    });
}

#[test]
fn policies_may_come_through_a_pipe() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(policy("page", "ttl: {default: 1h}").as_bytes()).unwrap();
    drop(writer);
    let node = Node::spawn(program().args(["serve", "--policy", "/dev/stdin"]).stdin(Stdio::from(reader)));
    assert_eq!(hours_given(&mut node.client(), "page:1"), 1);
}

#[test]
fn check_and_serve_name_the_file_line_and_field_of_a_fault() {
    let directory = tempfile::tempdir().unwrap();
    let run = |arguments: &[&str]| run(arguments, directory.path());
    let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
    write("good.yaml", &(policy("first", "ttl: {default: 1h}") + &policy("second", "")));
    write("bad.yaml", &policy("third", "tll: {default: 1h}"));
    write("empty.yaml", "");

    assert_eq!(run(&["check", "good.yaml"]), (0, "2 resources are valid\n".to_owned()));
    for arguments in [&["check", "good.yaml", "bad.yaml"], &["serve", "--policy", "bad.yaml"]] {
        let (code, printed) = run(arguments);
        assert!(code == 1 && printed.contains("bad.yaml:5: spec.tll"), "{code}: {printed}");
    }
    assert_eq!(run(&["check", "empty.yaml"]), (1, "found no CacheCluster or CachePolicy to check\n".to_owned()));
    assert_eq!(run(&["serve", "--policy", "empty.yaml"]).0, 1);
    assert_eq!(run(&["check", "missing.yaml"]).0, 1);
    assert_eq!(run(&["check"]).0, 2);
}

#[test]
fn each_refusal_names_its_policy_and_its_limit() {
    let policies = [
        policy("small", "limits: {entrySize: 1Ki}"),
        policy("tidy", r#"limits: {keyPattern: "^tidy:[0-9]+$"}"#),
        policy("few", "limits: {entries: 1000}, eviction: {algorithm: Never}"),
        policy("light", "limits: {memory: 1Mi}, eviction: {algorithm: Never}"),
    ];
    let node = Node::with_policies(&policies.concat(), &[]);
    let mut client = node.client();
    for (data, words) in [
        (Dataset::new("small:", 1, 1025), ["policy small", "limits.entrySize", "1024"]),
        (Dataset::new("tidy:x", 1, 10), ["policy tidy", "limits.keyPattern", "ERR"]),
        (Dataset::new("few:", 3000, 10), ["policy few", "limits.entries", "OOM"]),
        (Dataset::new("light:", 3000, 1000), ["policy light", "limits.memory", "OOM"]),
    ] {
        let replies = data.try_write(&mut client);
        let (accepted, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|&reply| *reply == "OK");
        assert!(words.iter().all(|word| refused[0].error().contains(word)), "{:?}", refused[0]);
        assert!(accepted.len() <= 1100);
        assert_eq!(data.present(&mut client), accepted.len());
    }
}

#[test]
fn requests_over_the_rate_are_refused_in_the_name_of_the_policy_and_the_limit() {
    let node = Node::with_policies(&policy("slow", "limits: {requestsPerSecond: 20}"), &[]);
    let mut client = node.client();
    let replies = client.pipeline(["INCR slow:1"; 2000]);
    let (refused, served): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| matches!(reply, Reply::Error(_)));
    assert!(served.len() >= 20 && refused.len() > 1000, "{}", served.len());
    assert!(refused[0].error().contains("limits.requestsPerSecond of policy slow is 20"), "{:?}", refused[0]);
    Dataset::new("other:", 100, 10).write(&mut client);
    wait_until("only what was served has run", || client.call("GET slow:1") == &*served.len().to_string());
}

#[test]
fn compression_saves_memory_and_is_invisible_to_clients() {
    let algorithms = ["LZ4", "Zstd", "Gzip"];
    let policies = algorithms.map(|name| policy(&name.to_lowercase(), &format!("compression: {{algorithm: {name}}}")));
    let node = Node::with_policies(&policies.concat(), &[]);
    let (mut client, value) = (node.client(), "abcdefgh".repeat(1000));
    let mut replies = |prefix: &str| {
        assert_eq!(client.call(&format!("SET {prefix}:1 {value}")), "OK");
        let commands = "GET @,STRLEN @,GETRANGE @ 7 20,TYPE @,BITCOUNT @,DUMP @,COPY @ @:kept,APPEND @ !,\
                        SETRANGE @ 3 ?,GETDEL @,GET @:kept";
        client.pipeline(commands.replace('@', &format!("{prefix}:1")).split(','))
    };
    let plain = replies("plain");
    for name in algorithms.map(str::to_lowercase) {
        assert_eq!(replies(&name), plain);
        assert!(node.tier_metric("entry_bytes", &name, "L2") < 1000);
    }
}
