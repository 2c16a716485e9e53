//! Volumes of version 1 are in users' hands. The writer here is frozen, and shares no code with the crate.

use std::fs;

use rocksdb::{DB, Options};
use tempfile::TempDir;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::encryption::{keys, open_with};
use super::*;
use crate::volume::Volume;

const FORMAT: &str = "version 1, 4 partitions\n";
const KEYS: u8 = 8;

/// Half of it is in tables, and half in the log.
fn version_1_volume() -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let (root, mut options) = (directory.path().join("epsilon-l3"), Options::default());
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_compression_type(rocksdb::DBCompressionType::Lz4);
    let database = DB::open_cf(&options, root.join("rocksdb"), ["default", "summaries", "values"]).unwrap();
    fs::write(root.join("FORMAT"), FORMAT).unwrap();
    let put = |family, key: &[u8], content: &[u8], flush| {
        let (family, checksum) = (database.cf_handle(family).unwrap(), xxh3_64_with_seed(content, xxh3_64(key)));
        database.put_cf(family, key, [&checksum.to_le_bytes(), content].concat()).unwrap();
        if flush {
            database.flush_cf(family).unwrap();
        }
    };
    for number in 0..KEYS {
        let key = [&[0, number % 2, 3], format!("planted key {number}").as_bytes()].concat();
        put("summaries", &key, b"planted summary", number == KEYS / 2);
        put("values", &key, format!("planted value {number}").as_bytes(), number == KEYS / 2);
    }
    put("default", &[0, 1], &[5, 6, 7].map(u64::to_le_bytes).concat(), false);
    directory
}

fn assert_whole(disk: &Disk) {
    let (listed, corrupt) = restored(disk);
    assert_eq!((listed.len(), corrupt), (KEYS.into(), 0));
    for number in 0..KEYS {
        let (partition, key) = (u16::from(number % 2), format!("planted key {number}"));
        assert!(listed.contains(&format!("{partition} {key} planted summary")));
        assert_eq!(disk.read(name(partition, &key)).unwrap(), found(format!("planted value {number}")));
    }
    assert_eq!(disk.copies(), [StoredCopy { partition: 1, started: 5, term: 6, offset: 7 }]);
}

fn has_plaintext(path: &Path) -> bool {
    match fs::read_dir(path) {
        Ok(mut entries) => entries.any(|entry| has_plaintext(&entry.unwrap().path())),
        Err(_) => fs::read(path).unwrap().windows(7).any(|window| window == b"planted"),
    }
}

pub fn format_of(directory: &TempDir) -> String {
    fs::read_to_string(directory.path().join("epsilon-l3/FORMAT")).unwrap()
}

#[test]
fn version_1_volume_opens_whole_and_stays_version_1() {
    let directory = version_1_volume();
    assert_whole(&open(directory.path()));
    assert_eq!(format_of(&directory), FORMAT);
    assert!(has_plaintext(directory.path()));
}

#[test]
fn version_1_volume_is_encrypted_whole_wherever_the_migration_was_cut_short() {
    for stages in [None, Some(0), Some(3), Some(KEYS)] {
        let directory = version_1_volume();
        if let Some(stages) = stages {
            let volume = Volume::new(directory.path(), 4);
            let secrets = volume.open(Some(&keys(&["a"]))).unwrap();
            let [plain, encrypted] =
                [None, secrets].map(|secrets| Disk::open_database(&volume, secrets, 8 << 20).unwrap());
            for stage in 1..=stages {
                assert_eq!(migration::move_stage(&plain, &encrypted, 100, &mut 0).unwrap(), stage < KEYS);
            }
            assert_eq!(restored(&plain).0.len(), usize::from(KEYS - stages).max(1), "what has moved is deleted");
            // Version 1's reader refuses any text but its own.
            assert_eq!(format_of(&directory), "version 2, 4 partitions, encrypted\n");
        }
        let disk = open_with(directory.path(), &["a"]);
        assert_whole(&disk);
        assert_eq!(disk.migrated, Some(0));
        drop(disk);
        assert!(!has_plaintext(directory.path()));
        assert_whole(&open_with(directory.path(), &["a"]));
    }
}

#[test]
fn plain_files_that_a_crash_left_after_a_migration_are_removed() {
    let directory = version_1_volume();
    drop(open_with(directory.path(), &["a"]));
    fs::create_dir(directory.path().join("epsilon-l3/migrated")).unwrap();
    fs::write(directory.path().join("epsilon-l3/migrated/000004.log"), "planted").unwrap();
    assert_whole(&open_with(directory.path(), &["a"]));
    assert!(!has_plaintext(directory.path()));
}
