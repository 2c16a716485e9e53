use super::encryption::{keys, open_with, plant, record_of};
use super::released::format_of;
use super::*;

fn append(disk: &Disk, offset: u32, deltas: &str) {
    let mut batch = Batch::new(disk);
    batch.append(name(0, "k"), offset, deltas.as_bytes());
    batch.commit().unwrap();
}

fn assert_deltas(disk: &Disk, deltas: &str) {
    assert_eq!(disk.read(name(0, "k")).unwrap(), Read::Found(Stored { value: b"k".to_vec(), deltas: deltas.into() }));
}

#[test]
fn deltas_outlast_restarts_encryption_and_rotation_but_not_a_new_value() {
    let directory = tempfile::tempdir().unwrap();
    fill(&open(directory.path()), &[name(0, "k")]);
    append(&open(directory.path()), 0, "a");
    append(&open(directory.path()), 1, "bc");
    assert_deltas(&open(directory.path()), "abc");

    let disk = open_with(directory.path(), &["a"]);
    append(&disk, 3, "d");
    disk.rotate(&keys(&["b"])).unwrap();
    append(&disk, 4, "e");
    assert_deltas(&disk, "abcde");
    disk.reencrypt(usize::MAX).unwrap();
    append(&disk, 5, "f");
    disk.database.compact_range_cf(disk.family(Family::Values), None::<&[u8]>, None::<&[u8]>);
    assert_deltas(&disk, "abcdef");
    fill(&disk, &[name(0, "k")]);
    assert_deltas(&disk, "");
}

#[test]
fn value_whose_deltas_are_damaged_or_out_of_order_is_never_served() {
    let directories = [(); 2].map(|()| tempfile::tempdir().unwrap());
    for disk in [open(directories[0].path()), open_with(directories[1].path(), &["a"])] {
        for offsets in [&[1][..], &[0, 0], &[0, 2], &[0, 1, 1], &[0, 2, 1]] {
            fill(&disk, &[name(0, "k")]);
            offsets.iter().for_each(|&offset| append(&disk, offset, "x"));
            assert_eq!(disk.read(name(0, "k")).unwrap(), Read::Corrupt, "{offsets:?}");
        }
        fill(&disk, &[name(0, "k")]);
        (0..2).for_each(|offset| append(&disk, offset, "x"));
        assert_deltas(&disk, "xx");
        let record = record_of(&disk, Family::Values, "k");
        for at in 0..record.len() {
            let mut damaged = record.clone();
            damaged[at] ^= 1;
            plant(&disk, Family::Values, "k", &damaged);
            assert_eq!(disk.read(name(0, "k")).unwrap(), Read::Corrupt, "{at}");
        }
    }
}

#[test]
fn first_delta_raises_the_version_but_does_not_revive_a_voided_volume() {
    for is_voided in [false, true] {
        let directory = tempfile::tempdir().unwrap();
        let disk = open(directory.path());
        fill(&disk, &[name(0, "k")]);
        assert_eq!(format_of(&directory), "version 1, 4 partitions\n");
        is_voided.then(|| disk.void().unwrap());
        append(&disk, 0, "a");
        drop(disk);
        let kept = restored(&open(directory.path())).0.len();
        let expected = if is_voided { (0, "version 1, 4 partitions\n") } else { (1, "version 2, 4 partitions\n") };
        assert_eq!((kept, &*format_of(&directory)), expected);
    }
}
