//! The few parameters that `CONFIG SET` changes. They span the cluster, and last while any node does. The latest wins.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::EventClasses;
use epsilon_resp::parse_integer;
use parking_lot::Mutex;

use crate::bus::{Bus, Message};
use crate::clock;
use crate::shard::Attention;

const MAX_SLOW_LOG_ENTRIES: i64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tunable {
    KeyspaceEvents,
    SlowMicroseconds,
    SlowLogEntries,
}

pub struct Tunables {
    values: [AtomicI64; Tunable::ALL.len()],
    /// 0 for a default.
    versions: Mutex<[u64; Tunable::ALL.len()]>,
    attention: Arc<Attention>,
}

impl Tunable {
    pub const ALL: [Self; 3] = [Self::KeyspaceEvents, Self::SlowMicroseconds, Self::SlowLogEntries];

    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|tunable| name.eq_ignore_ascii_case(tunable.name().as_bytes()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::KeyspaceEvents => "notify-keyspace-events",
            Self::SlowMicroseconds => "slowlog-log-slower-than",
            Self::SlowLogEntries => "slowlog-max-len",
        }
    }

    /// The error says what would be right.
    pub fn parse(self, text: &[u8]) -> Result<i64, &'static str> {
        match self {
            Self::KeyspaceEvents => EventClasses::parse(text)
                .map(|classes| classes.0.into())
                .ok_or("Invalid event class character. Use 'Ag$lshzxeKEtd'."),
            Self::SlowMicroseconds => parse_integer(text).ok_or("argument couldn't be parsed into an integer"),
            Self::SlowLogEntries => parse_integer(text)
                .filter(|entries| (0..=MAX_SLOW_LOG_ENTRIES).contains(entries))
                .ok_or("argument must be between 0 and 1024 inclusive"),
        }
    }

    pub fn show(self, value: i64) -> String {
        if self == Self::KeyspaceEvents { EventClasses(value as u16).to_string() } else { value.to_string() }
    }

    fn initial(self) -> i64 {
        match self {
            Self::KeyspaceEvents => 0,
            Self::SlowMicroseconds => 10_000,
            Self::SlowLogEntries => 128,
        }
    }
}

impl Tunables {
    pub fn new(attention: Arc<Attention>) -> Self {
        Self { values: Tunable::ALL.map(|tunable| tunable.initial().into()), versions: Mutex::default(), attention }
    }

    #[inline]
    pub fn get(&self, tunable: Tunable) -> i64 {
        self.values[tunable as usize].load(Relaxed)
    }

    pub fn set(&self, bus: &Bus, tunable: Tunable, value: i64) {
        let version = clock::unix_ms().max(self.versions.lock()[tunable as usize] + 1);
        let name = tunable.name().as_bytes();
        self.adopt(name, version, value);
        bus.broadcast(&Message::Tune { name, version, value });
    }

    pub fn adopt(&self, name: &[u8], version: u64, value: i64) {
        let Some(tunable) = Tunable::named(name) else { return };
        let known = &mut self.versions.lock()[tunable as usize];
        if (version, value) > (*known, self.get(tunable)) {
            *known = version;
            self.values[tunable as usize].store(value, Relaxed);
            if tunable == Tunable::KeyspaceEvents {
                self.attention.set_event_classes(EventClasses(value as u16));
            }
        }
    }

    /// All that a new peer must be told.
    pub fn describe(&self, tell: &mut impl FnMut(Message<'_>)) {
        let versions = self.versions.lock();
        for (tunable, &version) in Tunable::ALL.into_iter().zip(&*versions).filter(|(_, version)| **version > 0) {
            tell(Message::Tune { name: tunable.name().as_bytes(), version, value: self.get(tunable) });
        }
    }
}
