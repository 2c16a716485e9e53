//! What the store notes on an entry, packed into the bits of its header.
#![deny(unsafe_code)]

use super::{COLLECTION, EXTENDED, Entry, Stamps};
use crate::form::Form;
use crate::rules::Class;

/// The latest deadline that fits a header: some time in the year 2527.
pub const MAX_DEADLINE_MS: u64 = (1 << 44) - 1;

const REPLICA: u8 = 1 << 5;
const LAP: u8 = 1 << 4;
const LANE: u8 = 0b1100;
const FREQUENCY: u8 = 0b11;
/// Where two more marks are in the last byte of the deadline.
const FORM_SHIFT: u8 = 4;
const BACKING_SHIFT: u8 = 6;

/// The eviction queue that an entry waits in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Probation = 1,
    Main = 2,
}

/// What the disk has of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    None = 0,
    /// It waits to be written.
    Dirty = 1,
    Writing = 2,
    Written = 3,
}

impl Entry {
    pub const MAX_FREQUENCY: u8 = FREQUENCY;

    #[inline]
    pub fn database(&self) -> u8 {
        (self.header().class_and_database & 0xf) as u8
    }

    #[inline]
    pub fn class(&self) -> Class {
        self.header().class_and_database >> 4
    }

    #[inline]
    pub fn set_class(&mut self, class: Class) {
        self.header_mut().class_and_database = class << 4 | u16::from(self.database());
    }

    #[inline]
    pub fn deadline_ms(&self) -> Option<u64> {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.header().deadline_ms);
        Some(u64::from_le_bytes(bytes) & MAX_DEADLINE_MS).filter(|&deadline_ms| deadline_ms > 0)
    }

    #[inline]
    pub fn set_deadline_ms(&mut self, deadline_ms: Option<u64>) {
        let deadline_ms = deadline_ms.map_or(0, |deadline_ms| deadline_ms.clamp(1, MAX_DEADLINE_MS));
        let marks = u64::from(self.header().deadline_ms[5] >> FORM_SHIFT) << 44;
        self.header_mut().deadline_ms.copy_from_slice(&(deadline_ms | marks).to_le_bytes()[..6]);
    }

    #[inline]
    pub fn form(&self) -> Form {
        match self.mark(FORM_SHIFT) {
            0 => Form::Plain,
            1 => Form::Packed,
            _ => Form::Away,
        }
    }

    #[inline]
    pub fn set_form(&mut self, form: Form) {
        self.set_mark(FORM_SHIFT, form as u8);
    }

    #[inline]
    pub fn backing(&self) -> Backing {
        [Backing::None, Backing::Dirty, Backing::Writing, Backing::Written][usize::from(self.mark(BACKING_SHIFT))]
    }

    #[inline]
    pub fn set_backing(&mut self, backing: Backing) {
        self.set_mark(BACKING_SHIFT, backing as u8);
    }

    /// Takes all of another entry's marks and stamps, but for those that describe its own allocation.
    pub fn inherit(&mut self, other: &Self) {
        const OWN: u8 = EXTENDED | COLLECTION;
        let (header, theirs) = (self.header_mut(), other.header());
        header.flags = header.flags & OWN | theirs.flags & !OWN;
        (header.class_and_database, header.deadline_ms) = (theirs.class_and_database, theirs.deadline_ms);
        self.stamp(|stamps| *stamps = other.stamps().unwrap_or_default());
    }

    #[inline]
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.deadline_ms().is_some_and(|deadline_ms| deadline_ms <= now_ms)
    }

    #[inline]
    pub fn stamps(&self) -> Option<Stamps> {
        self.extension().map(|extension| extension.stamps)
    }

    /// Does nothing to an entry that has no room for stamps.
    #[inline]
    pub fn stamp(&mut self, update: impl FnOnce(&mut Stamps)) {
        if let Some(extension) = self.extension_mut() {
            let mut stamps = extension.stamps;
            update(&mut stamps);
            extension.stamps = stamps;
        }
    }

    /// Whether it is accounted as a replica's copy.
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.has(REPLICA)
    }

    #[inline]
    pub fn set_replica(&mut self, replica: bool) {
        self.set(REPLICA, replica);
    }

    /// `None`: it may not be evicted.
    #[inline]
    pub fn lane(&self) -> Option<Lane> {
        match (self.header().flags & LANE) >> 2 {
            1 => Some(Lane::Probation),
            2 => Some(Lane::Main),
            _ => None,
        }
    }

    #[inline]
    pub fn lap(&self) -> bool {
        self.has(LAP)
    }

    #[inline]
    pub fn set_lane(&mut self, lane: Option<Lane>, lap: bool) {
        self.header_mut().flags = self.header().flags & !LANE | lane.map_or(0, |lane| (lane as u8) << 2);
        self.set(LAP, lap);
    }

    #[inline]
    pub fn frequency(&self) -> u8 {
        self.header().flags & FREQUENCY
    }

    #[inline]
    pub fn set_frequency(&mut self, frequency: u8) {
        self.header_mut().flags = self.header().flags & !FREQUENCY | frequency.min(Self::MAX_FREQUENCY);
    }

    #[inline]
    fn mark(&self, shift: u8) -> u8 {
        self.header().deadline_ms[5] >> shift & 0b11
    }

    #[inline]
    fn set_mark(&mut self, shift: u8, mark: u8) {
        let byte = &mut self.header_mut().deadline_ms[5];
        *byte = *byte & !(0b11 << shift) | mark << shift;
    }
}
