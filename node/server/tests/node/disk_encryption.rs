//! Encryption at rest: what a volume gives away, and what becomes of it as keys come and go.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::disk::{SMALL, on_disk};
use crate::disk_faults::noise;
use crate::harness::{Dataset, Node, Volume, wait_until};

pub const ENCRYPTED: [&str; 4] = [SMALL[0], SMALL[1], "--disk-keys-dir", "keys"];

/// Swaps the whole directory at once, as the kubelet does. Each key is one hex digit over and over; the first is current.
pub fn set_keys(volume: &Volume, keys: &[(&str, char)]) {
    let (version, link) = (volume.path().join(noise(8)), volume.path().join("keys.new"));
    fs::create_dir(&version).unwrap();
    for (id, digit) in keys {
        fs::write(version.join(id), digit.to_string().repeat(64) + "\n").unwrap();
    }
    keys.first().inspect(|(id, _)| fs::write(version.join("current"), id).unwrap());
    std::os::unix::fs::symlink(version, &link).unwrap();
    fs::rename(link, volume.path().join("keys")).unwrap();
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| contents(&entry.unwrap().path())).collect(),
        Err(_) => [(path.to_owned(), fs::read(path).unwrap())].into(),
    }
}

/// Stops the node, and looks for each text on its volume and in its log, as it is and in hex.
fn search(volume: &Volume, node: Node, planted: &[String]) -> Vec<bool> {
    let log = node.log().into_bytes();
    drop(node);
    let files = contents(&volume.path().join("epsilon-l3")).into_values().chain([log]);
    let all: String = files.map(|file| String::from_utf8_lossy(&file).into_owned()).collect();
    let hex = |text: &str| text.bytes().map(|byte| format!("{byte:02X}")).collect::<String>();
    planted.iter().map(|text| all.contains(text) || all.contains(&hex(text))).collect()
}

#[test]
fn no_key_text_or_value_is_on_the_volume_or_in_the_log_once_encryption_is_on() {
    let volume = Volume::new(&on_disk("d", ""));
    set_keys(&volume, &[("first", '1')]);
    let plant = |node: &Node| {
        let planted = [(); 5].map(|()| noise(24));
        let [key, value, field, gone_key, gone_value] = &planted;
        let writes =
            format!("SET d:{key} {value},HSET d:hash {field} 1,SET d:{gone_key} {gone_value},DEL d:{gone_key}");
        writes.split(',').for_each(|write| _ = node.client().call(write));
        planted
    };
    let node = volume.start(&SMALL);
    let before = plant(&node);
    assert_eq!(search(&volume, node, &before), [true; 5]);

    let node = volume.start(&ENCRYPTED);
    let planted = [before, plant(&node)];
    assert_eq!(search(&volume, node, planted.as_flattened()), [false; 10]);

    // Opening moves the log into tables.
    let node = volume.start(&ENCRYPTED);
    for [key, value, field, gone_key, _] in &planted {
        assert_eq!(node.client().call(&format!("GET d:{key}")), value.as_str());
        assert_eq!(node.client().pipeline([format!("HEXISTS d:hash {field}"), format!("EXISTS d:{gone_key}")]), [1, 0]);
    }
    assert_eq!(search(&volume, node, planted.as_flattened()), [false; 10]);
}

#[test]
fn a_missing_or_wrong_key_is_refused_by_its_id_and_changes_nothing() {
    let volume = Volume::new(&on_disk("d", ""));
    set_keys(&volume, &[("first", '1')]);
    assert_eq!(volume.start(&ENCRYPTED).client().call("SET d:kept value"), "OK");
    let before = contents(&volume.path().join("epsilon-l3"));
    for (flags, keys, refusal) in [
        (&SMALL[..], &[("first", '1')][..], "but no keys were given"),
        (&ENCRYPTED, &[("second", '2')], "which is not among"),
        (&ENCRYPTED, &[("first", '2')], "is not the key"),
        (&ENCRYPTED, &[("second", '2'), ("first", '3')], "is not the key"),
    ] {
        set_keys(&volume, keys);
        let output = volume.command(flags).output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && log.contains(refusal) && log.contains("first"), "{log}");
        assert!(contents(&volume.path().join("epsilon-l3")) == before);
    }
    set_keys(&volume, &[("second", '2'), ("first", '1')]);
    let node = volume.start(&ENCRYPTED);
    assert_eq!(node.client().call("GET d:kept"), "value");
    assert_eq!(node.metric("epsilon_disk_corrupt_entries_total"), 0);
    wait_until("a key that changed during the stop is taken up", || node.log().contains("no longer needs the old"));
}

#[test]
fn keys_rotate_with_no_restart_and_taking_one_away_early_loses_nothing() {
    let volume = Volume::new(&on_disk("d", "write: {mode: Around}"));
    set_keys(&volume, &[("first", '1')]);
    let node = volume.start(&ENCRYPTED);
    let (data, mut client) = (["d:a", "d:b", "d:c"].map(|prefix| Dataset::new(prefix, 100, 8000)), node.client());
    data[0].write(&mut client);
    for (keys, warning) in [(&[][..], "holds no key"), (&[("first", '9')], "is not the key")] {
        set_keys(&volume, keys);
        wait_until("the node warns", || node.log().contains(warning));
    }
    data[1].write(&mut client);
    assert_eq!(node.metric(r#"epsilon_disk_key_info{id="first""#), 1);

    set_keys(&volume, &[("second", '2')]);
    wait_until("the new key is taken up", || client.call("INFO tiers").text().contains("disk_key_id:second"));
    data[2].write(&mut client);
    assert_eq!(data[0].present(&mut client), 100);
    wait_until("all is re-encrypted", || node.log().contains("has been re-encrypted"));
    assert!(node.log().contains(r#""old_key_id":"first""#));
    assert_eq!(node.metric("epsilon_disk_reencrypting"), 0);
    drop(node);

    let node = volume.start(&ENCRYPTED);
    assert_eq!(data.map(|data| data.present(&mut node.client())), [100; 3]);
}
