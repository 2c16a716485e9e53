//! The forms that a value takes in an entry, and the way between them and what replicas and the disk are given.

use epsilon_values::{Collection, Kind, NewValue, Notes, Value};

use crate::entry::Entry;
use crate::packing;
use crate::tier::Trail;

/// What an entry costs on disk beyond its key, which is there twice, and its value.
const DISK_OVERHEAD_BYTES: u64 = 64;

/// What the bytes in a string's place are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Plain = 0,
    /// See `packing`.
    Packed = 1,
    /// A [`Stub`]: the value is on disk only.
    Away = 2,
}

/// How a value is written down outside an entry. Nodes exchange and store these numbers, so none is ever reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    String = 0,
    Packed = 1,
    Hash = 2,
    Set = 3,
    SortedSet = 4,
    List = 5,
}

/// What stays in memory of a value that is on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stub {
    pub shape: Shape,
    pub bytes: u32,
    /// When it left memory, in Unix seconds. It was last used some time before.
    pub left_s: u32,
    /// It takes no memory while its log is empty.
    pub trail: Trail,
}

impl Shape {
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::String, Self::Packed, Self::Hash, Self::Set, Self::SortedSet, Self::List]
            .get(usize::from(number))
            .copied()
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::String | Self::Packed => Kind::String,
            Self::Hash => Kind::Hash,
            Self::Set => Kind::Set,
            Self::SortedSet => Kind::SortedSet,
            Self::List => Kind::List,
        }
    }

    pub fn is_collection(self) -> bool {
        self.kind() != Kind::String
    }

    /// `None` if `bytes` are not a value of this shape.
    #[inline]
    pub fn decode(self, bytes: &[u8]) -> Option<(NewValue<'_>, Form)> {
        match self {
            Self::String => Some((NewValue::String(bytes), Form::Plain)),
            Self::Packed => packing::plain_length(bytes).map(|_| (NewValue::String(bytes), Form::Packed)),
            _ => Some((NewValue::Collection(Box::new(Collection::decode(bytes).ok()?)), Form::Plain)),
        }
    }
}

impl Stub {
    pub fn encode(self) -> Vec<u8> {
        let ([a, b, c, d], [e, f, g, h]) = (self.bytes.to_le_bytes(), self.left_s.to_le_bytes());
        let trail = (self.trail.log_bytes > 0).then(|| self.trail.encode());
        [self.shape as u8, a, b, c, d, e, f, g, h].into_iter().chain(trail.into_iter().flatten()).collect()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[shape, a, b, c, d, e, f, g, h], trail) = bytes.split_first_chunk()?;
        let (bytes, left_s) = (u32::from_le_bytes([a, b, c, d]), u32::from_le_bytes([e, f, g, h]));
        Some(Self {
            shape: Shape::from_number(shape)?,
            bytes,
            left_s,
            trail: Trail::decode(trail).unwrap_or(Trail::empty(bytes)),
        })
    }
}

impl Entry {
    #[inline]
    pub fn stub(&self) -> Option<Stub> {
        match (self.form(), self.value()) {
            (Form::Away, Value::String(bytes)) => Stub::decode(bytes),
            _ => None,
        }
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        match (self.form(), self.value().kind()) {
            (Form::Away, _) => self.stub().map_or(Shape::String, |stub| stub.shape),
            (Form::Packed, _) => Shape::Packed,
            (Form::Plain, Kind::String) => Shape::String,
            (Form::Plain, Kind::Hash) => Shape::Hash,
            (Form::Plain, Kind::Set) => Shape::Set,
            (Form::Plain, Kind::SortedSet) => Shape::SortedSet,
            (Form::Plain, Kind::List) => Shape::List,
        }
    }

    /// Appends the value in its [`shape`](Self::shape). It must not be away.
    #[inline]
    pub fn encode_value(&self, out: &mut Vec<u8>) {
        match self.value() {
            Value::String(bytes) => out.extend_from_slice(bytes),
            Value::Collection(collection) => collection.encode(out),
        }
    }

    /// About what [`encode_value`](Self::encode_value) gives, wherever the value is.
    pub fn value_bytes_estimate(&self) -> u32 {
        let bytes = match self.value() {
            Value::String(bytes) => bytes.len(),
            Value::Collection(collection) => collection.heap_bytes(),
        };
        self.stub().map_or(bytes.try_into().unwrap_or(u32::MAX), |stub| stub.bytes)
    }

    pub fn disk_cost(&self) -> u64 {
        let value_bytes = self.value_bytes_estimate().max(self.trail().map_or(0, |trail| trail.weight_bytes));
        2 * self.key().len() as u64 + self.notes().0.len() as u64 + u64::from(value_bytes) + DISK_OVERHEAD_BYTES
    }

    pub fn set_stub(&mut self, stub: Stub) {
        self.replace_value(NewValue::String(&stub.encode()), Form::Away, self.stamps().is_some());
    }

    /// Puts another value in its place, and keeps all else.
    pub fn replace_value(&mut self, value: NewValue<'_>, form: Form, stamped: bool) {
        *self = self.with_value(self.notes(), value, stamped);
        self.set_form(form);
    }

    /// Has all of this entry's marks.
    pub fn with_value(&self, notes: Notes<'_>, value: NewValue<'_>, stamped: bool) -> Self {
        let mut new = Entry::new(self.database(), self.key(), notes, value, stamped);
        new.inherit(self);
        new
    }

    /// Makes a packed string plain, so that it can be changed in place.
    pub fn unpack(&mut self) {
        if let (Form::Packed, Value::String(packed)) = (self.form(), self.value()) {
            let plain = packing::unpack(packed).unwrap_or_default();
            self.replace_value(NewValue::String(&plain), Form::Plain, self.stamps().is_some());
        }
    }
}
