//! L3 on a disk that is damaged, full or slow.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use crate::disk::{SMALL, on_disk};
use crate::harness::{Dataset, Node, Reply, Volume, wait_for};

/// It does not compress, so it can be found in a file.
pub fn noise(bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(bytes).collect()
}

fn damage(files: impl Iterator<Item = PathBuf>, text: &str) {
    let damaged = files.filter_map(|path| {
        let mut bytes = fs::read(&path).unwrap();
        let at = bytes.windows(24).position(|window| window == &text.as_bytes()[100..124])?;
        bytes[at] ^= 1;
        fs::write(&path, bytes).ok()
    });
    assert_eq!(damaged.count(), 1);
}

#[expect(unsafe_code)]
fn limit_file_size(command: &mut Command, bytes: u64) -> &mut Command {
    // SAFETY: the closure makes two system calls, which are allowed between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
            rlimit::setrlimit(rlimit::Resource::FSIZE, bytes, bytes)
        })
    }
}

#[test]
fn a_corrupt_value_is_dropped_counted_and_never_served() {
    let (volume, values) = (Volume::new(&on_disk("d", "")), [noise(8000), noise(8000)]);
    volume.start(&[]).client().pipeline([format!("SET d:0 {}", values[0]), format!("SET d:1 {}", values[1])]);
    // Opening moves the log into tables.
    drop(volume.start(&[]));
    damage(volume.files("sst"), &values[0]);

    let node = volume.start(&[]);
    let replies = node.client().pipeline(["GET d:0", "EXISTS d:0", "GET d:1"]);
    assert_eq!(replies, [Reply::Null, Reply::Integer(0), Reply::Text(values[1].clone())]);
    assert_eq!(["epsilon_disk_corrupt_entries_total", "epsilon_disk_failed"].map(|name| node.metric(name)), [1, 0]);
}

#[test]
fn a_corrupt_log_brings_back_nothing_that_was_deleted_after_the_damage() {
    let (volume, value) = (Volume::new(&on_disk("d", "")), noise(1000));
    let node = volume.start(&[]);
    for command in ["SET d:deleted 1", &format!("SET d:damaged {value}"), "DEL d:deleted"] {
        node.client().call(command);
    }
    drop(node);
    damage(volume.files("log"), &value);

    let node = volume.start(&[]);
    assert_eq!(node.client().call("EXISTS d:deleted d:damaged"), 0);
    assert_eq!(node.metric("epsilon_disk_corrupt_entries_total"), 1);
}

#[test]
fn a_full_disk_says_so_while_memory_serves_and_nothing_stale_returns() {
    let volume = Volume::new(&on_disk("d", ""));
    let node = Node::spawn(limit_file_size(&mut volume.command(&SMALL), 256 << 10));
    let (data, mut client) = (Dataset::new("d:", 60, 8000), node.client());
    assert_eq!(client.pipeline(["SET d:changed old", "SET d:deleted old"]), ["OK", "OK"]);
    assert_eq!(node.metric("epsilon_disk_failed"), 0);
    data.write(&mut client);
    assert_eq!(node.metric("epsilon_disk_failed"), 1);
    assert!(client.call("INFO tiers").text().contains("File too large"));
    assert!(node.log().contains("the disk tier has failed"));
    assert_eq!(data.present(&mut client), data.count);
    assert_eq!(client.pipeline(["SET d:changed new", "DEL d:deleted", "GET d:changed"])[2], "new");
    Dataset::new("d:more:", 300, 8000).write(&mut client);
    drop(node);

    let node = volume.start(&SMALL);
    assert_eq!(node.client().call("DBSIZE"), 0);
    assert_eq!(node.client().call("SET d:changed again"), "OK");
    drop(node);
    assert_eq!(volume.start(&SMALL).client().call("GET d:changed"), "again");
}

#[test]
fn a_write_that_the_disk_has_not_taken_within_write_timeout_is_not_acknowledged() {
    let volume = Volume::new(&on_disk("d", "write: {timeout: 1ms}"));
    let node = volume.start(&[]);
    let error = wait_for("the disk is too slow", || {
        Some(node.client().call("SETRANGE d:large 1000000 x")).filter(|reply| matches!(reply, Reply::Error(_)))
    });
    assert!(error.error().starts_with("TRYAGAIN") && error.error().contains("may or may not have run"), "{error:?}");
}
