//! The keys, and what clients ask of them.
//!
//! Every key holds a list of the requests that wrote it. So a value says where it came from, and a push that is lost,
//! repeated or applied to the wrong base shows in every later read.

use epsilon_control::policy::{Replication, ReplicationMode};
use epsilon_control::{PartitionId, Policy};

use crate::agenda::Agenda;
use crate::setup::Setup;

/// Requests are numbered from 0.
pub type RequestId = usize;
/// An index into the run's keys.
pub type KeyId = usize;
/// Empty for a key that is not there.
pub type Value = Vec<RequestId>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Sync,
    Async,
    /// Async, under a policy with a lower factor.
    Thin,
}

pub struct Key {
    pub name: String,
    pub kind: Kind,
    pub partition: PartitionId,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    Get,
    Set,
    Push,
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub id: RequestId,
    pub key: KeyId,
    pub command: Command,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// With the value that a `Get` found, or that a write left.
    Done(Value),
    /// A write may or may not have happened.
    TryAgain(&'static str),
    /// The client's own node went away.
    Closed,
}

const KINDS_IN_A_PARTITION: [Kind; 5] = [Kind::Sync, Kind::Sync, Kind::Sync, Kind::Async, Kind::Thin];

pub fn keys(setup: &Setup) -> Vec<Key> {
    let mut keys = Vec::new();
    for partition in 0..setup.partitioning.count() {
        let mut numbers = 0..;
        for kind in KINDS_IN_A_PARTITION {
            let mut names = numbers.by_ref().map(|number| format!("{kind:?}:{number}"));
            let name = names.find(|name| setup.partitioning.of_key(name.as_bytes()) == partition);
            keys.extend(name.map(|name| Key { name, kind, partition }));
        }
    }
    keys
}

pub fn policies(setup: &Setup) -> [Policy; 2] {
    [
        (Kind::Sync, Replication { factor: None, mode: ReplicationMode::Sync }),
        (Kind::Thin, Replication { factor: Some(setup.thin_factor), mode: ReplicationMode::Async }),
    ]
    .map(|(kind, replication)| Policy {
        name: format!("{kind:?}"),
        prefixes: vec![format!("{kind:?}:")],
        replication,
        ..Policy::default()
    })
}

/// The first partitions are busy, and the last are all but idle.
pub fn draw(key_count: usize, agenda: &mut Agenda) -> (KeyId, Command) {
    use Command::{Delete, Get, Push, Set};
    let key = agenda.random.usize(..key_count).min(agenda.random.usize(..key_count));
    (key, agenda.pick(&[Get, Get, Get, Get, Get, Push, Push, Push, Push, Push, Set, Delete]))
}
