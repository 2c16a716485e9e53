mod deltas;
mod encryption;
mod keyring;
mod released;

use std::path::Path;

use epsilon_control::report::StoredCopy;

use super::*;
use crate::codec::Family;

fn open(directory: &Path) -> Disk {
    Disk::open(directory, 4, 8 << 20, None).unwrap()
}

fn name(partition: u16, key: &str) -> Name<'_> {
    Name { partition, database: 3, key: key.as_bytes() }
}

fn fill(disk: &Disk, names: &[Name]) {
    let mut batch = Batch::new(disk);
    names.iter().for_each(|&name| batch.put(name, b"summary", Some(name.key)));
    batch.commit().unwrap();
}

fn found(value: impl AsRef<[u8]>) -> Read {
    Read::Found(Stored { value: value.as_ref().to_vec(), deltas: Vec::new() })
}

fn restored(disk: &Disk) -> (Vec<String>, u64) {
    let mut keys = Vec::new();
    let corrupt = disk.restore(|name, summary| {
        keys.push(format!("{} {} {}", name.partition, name.key.escape_ascii(), summary.escape_ascii()));
        true
    });
    (keys, corrupt.unwrap())
}

#[test]
fn what_was_committed_is_there_after_reopening() {
    let (directory, copy) =
        (tempfile::tempdir().unwrap(), StoredCopy { partition: 2, started: 1, term: 7, offset: 99 });
    let disk = open(directory.path());
    fill(&disk, &[name(1, "cleared"), name(2, "kept"), name(2, "deleted")]);
    let mut batch = Batch::new(&disk);
    batch.clear(1);
    batch.put(name(1, "after"), b"new", Some(b"value"));
    batch.put(name(2, "kept"), b"retimed", None);
    batch.delete(name(2, "deleted"));
    batch.set_copy(2, Some(copy));
    batch.commit().unwrap();
    drop(disk);

    let disk = open(directory.path());
    assert_eq!(restored(&disk), (vec!["1 after new".to_owned(), "2 kept retimed".to_owned()], 0));
    assert_eq!((disk.read(name(2, "kept")).unwrap(), disk.copies()), (found("kept"), vec![copy]));
}

#[test]
fn record_that_fails_its_checksum_is_never_served() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open(directory.path());
    fill(&disk, &[name(0, "flipped"), name(0, "moved"), name(0, "summary")]);
    let mut record = disk.database.get_cf(disk.family(Family::Values), name(0, "flipped").encode()).unwrap().unwrap();
    disk.database.put_cf(disk.family(Family::Values), name(0, "moved").encode(), &record).unwrap();
    record[9] ^= 1;
    disk.database.put_cf(disk.family(Family::Values), name(0, "flipped").encode(), &record).unwrap();
    disk.database.put_cf(disk.family(Family::Summaries), name(0, "summary").encode(), &record).unwrap();

    assert_eq!(["flipped", "moved"].map(|key| disk.read(name(0, key)).unwrap()), [Read::Corrupt, Read::Corrupt]);
    assert_eq!([restored(&disk), restored(&disk)].map(|(keys, corrupt)| (keys.len(), corrupt)), [(2, 1), (2, 0)]);
}

#[test]
fn voided_volume_starts_empty() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open(directory.path());
    fill(&disk, &[name(0, "stale")]);
    disk.void().unwrap();
    drop(disk);
    assert_eq!(restored(&open(directory.path())), (vec![], 0));
}

#[test]
fn volume_of_another_shape_is_refused_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    fill(&open(directory.path()), &[name(0, "kept")]);
    let error = Disk::open(directory.path(), 8, 8 << 20, None).err().unwrap().to_string();
    assert!(error.contains("4 partitions") && error.contains("8 partitions"), "{error}");
    assert_eq!(restored(&open(directory.path())).0.len(), 1);
}

/// These bytes are on users' volumes. A change that breaks this test needs a new version and a migration.
#[test]
fn version_1_records_keep_their_encoding() {
    let key = name(258, "k").encode();
    assert_eq!(key, b"\x01\x02\x03k");
    assert_eq!(record::seal(&key, b"v"), b"52\x0fA\xf2/\xc7\xe7v");
    let copy = record::encode_copy(StoredCopy { partition: 0, started: 1, term: 2, offset: 3 });
    assert_eq!((copy.len(), copy[0], copy[8], copy[16]), (24, 1, 2, 3));
}
