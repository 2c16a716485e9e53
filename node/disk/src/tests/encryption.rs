use std::collections::HashSet;
use std::fs;

use super::*;

/// Each key is its id's first letter over and over. The first is current.
pub fn keys(ids: &[&str]) -> Keyring {
    let contents: Vec<_> = ids.iter().map(|id| [id.as_bytes()[0]; 32]).collect();
    let files = ids.iter().zip(&contents).map(|(&id, key)| (id, &key[..]));
    keyring::load(&files.chain([("current", ids[0].as_bytes())]).collect::<Vec<_>>()).unwrap()
}

pub fn open_with(directory: &Path, ids: &[&str]) -> Disk {
    Disk::open(directory, 4, 8 << 20, Some(&keys(ids))).unwrap()
}

pub fn record_of(disk: &Disk, family: Family, key: &str) -> Vec<u8> {
    disk.database.get_cf(disk.family(family), disk.codec.read().key(name(0, key))).unwrap().unwrap()
}

pub fn plant(disk: &Disk, family: Family, key: &str, record: &[u8]) {
    disk.database.put_cf(disk.family(family), disk.codec.read().key(name(0, key)), record).unwrap();
}

#[test]
fn encrypted_record_opens_only_unchanged_and_in_its_own_place() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [disk, other] = directories.each_ref().map(|directory| open_with(directory.path(), &["a"]));
    let names = ["intact", "flipped", "other key", "other family", "other volume"];
    [&disk, &other].into_iter().for_each(|disk| fill(disk, &names.map(|key| name(0, key))));
    let mut flipped = record_of(&disk, Family::Values, "flipped");
    flipped[25] ^= 1;
    plant(&disk, Family::Values, "flipped", &flipped);
    plant(&disk, Family::Values, "other key", &record_of(&disk, Family::Values, "intact"));
    plant(&disk, Family::Values, "other family", &record_of(&disk, Family::Summaries, "other family"));
    plant(&disk, Family::Values, "other volume", &record_of(&other, Family::Values, "other volume"));
    plant(&disk, Family::Summaries, "other key", &record_of(&disk, Family::Summaries, "intact"));

    assert_eq!(names.map(|key| disk.read(name(0, key)).unwrap() == Read::Corrupt), [false, true, true, true, true]);
    assert_eq!([restored(&disk), restored(&disk)].map(|(keys, corrupt)| (keys.len(), corrupt)), [(4, 1), (4, 0)]);
}

#[test]
fn no_two_records_share_a_salt_and_a_number_even_across_restarts() {
    let (directory, mut headers) = (tempfile::tempdir().unwrap(), HashSet::new());
    for _ in 0..2 {
        let disk = open_with(directory.path(), &["a"]);
        for _ in 0..2 {
            fill(&disk, &[name(0, "k")]);
            headers
                .extend([Family::Summaries, Family::Values].map(|family| record_of(&disk, family, "k")[..24].to_vec()));
        }
    }
    assert_eq!(headers.len(), 8);
}

#[test]
fn rotations_lose_nothing_wherever_they_are_cut_short_and_retire_the_old_data_keys() {
    let texts: Vec<_> = (0..6).map(|number| format!("key {number}")).collect();
    let names: Vec<_> = texts.iter().map(|text| name(0, text)).collect();
    let copy = StoredCopy { partition: 0, started: 1, term: 2, offset: 3 };
    for steps in [0, 3, 6] {
        let directory = tempfile::tempdir().unwrap();
        let disk = open_with(directory.path(), &["a"]);
        fill(&disk, &names);
        let mut batch = Batch::new(&disk);
        batch.set_copy(0, Some(copy));
        batch.commit().unwrap();
        let first_record = record_of(&disk, Family::Values, "key 0");
        for (old, new) in [("a", "b"), ("b", "c")] {
            assert_eq!(disk.rotate(&keys(&[new])).unwrap().as_deref(), Some(old));
            (0..steps).for_each(|_| disk.reencrypt(1).unwrap());
            assert_eq!(disk.encryption(), Some(Encryption { key_id: new.to_owned(), is_reencrypting: steps < 6 }));
        }
        drop(disk);

        let disk = open_with(directory.path(), &["c"]);
        for _ in 0..=names.len() {
            names.iter().for_each(|&name| assert_eq!(disk.read(name).unwrap(), found(name.key)));
            assert_eq!((restored(&disk).0.len(), disk.copies()), (names.len(), vec![copy]));
            disk.reencrypt(1).unwrap();
        }
        plant(&disk, Family::Values, "key 0", &first_record);
        assert_eq!(disk.read(names[0]).unwrap(), Read::Corrupt);
    }
}

#[test]
fn damaged_secrets_are_not_taken_for_a_wrong_key_and_destroy_nothing() {
    let directory = tempfile::tempdir().unwrap();
    fill(&open_with(directory.path(), &["a"]), &[name(0, "kept")]);
    let path = directory.path().join("epsilon-l3/KEYS");
    let file = fs::read(&path).unwrap();
    fs::write(&path, &file[..file.len() - 1]).unwrap();
    let refusal = Disk::open(directory.path(), 4, 8 << 20, Some(&keys(&["a"]))).err();
    assert!(matches!(refusal, Some(DiskError::DamagedSecrets { .. })), "{refusal:?}");
    fs::write(&path, file).unwrap();
    assert_eq!(restored(&open_with(directory.path(), &["a"])).0, ["0 kept summary"]);
}

#[test]
fn voided_volume_stays_void_through_a_rotation_and_needs_no_old_key() {
    let directory = tempfile::tempdir().unwrap();
    let disk = open_with(directory.path(), &["a"]);
    fill(&disk, &[name(0, "stale")]);
    disk.void().unwrap();
    disk.rotate(&keys(&["b"])).unwrap();
    drop(disk);
    assert_eq!(restored(&open_with(directory.path(), &["c"])), (vec![], 0));
}
