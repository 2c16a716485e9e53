//! Narrows the result of a lookup to the type that a command works on.

use std::sync::LazyLock;

use epsilon_values::{Collection, Entry, Hash, Kind, List, Set, SortedSet, Value};

use crate::CommandError;

/// Defines a method for one kind of collection. No stored collection is empty, so an absent key can read as one.
macro_rules! collection_or_empty {
    ($method:ident, $kind:ident) => {
        fn $method(self) -> Result<&'a $kind, CommandError> {
            static EMPTY: LazyLock<$kind> = LazyLock::new($kind::default);
            match self.collection(Kind::$kind)? {
                Some(Collection::$kind(collection)) => Ok(collection),
                _ => Ok(&EMPTY),
            }
        }
    };
}

pub(super) trait Typed<'a>: Sized {
    fn string(self) -> Result<Option<&'a [u8]>, CommandError>;
    fn collection(self, kind: Kind) -> Result<Option<&'a Collection>, CommandError>;

    collection_or_empty!(hash, Hash);
    collection_or_empty!(set, Set);
    collection_or_empty!(sorted_set, SortedSet);
    collection_or_empty!(list, List);
}

impl<'a> Typed<'a> for Option<Entry<'a>> {
    #[inline]
    fn string(self) -> Result<Option<&'a [u8]>, CommandError> {
        match self.map(|entry| entry.value) {
            None => Ok(None),
            Some(Value::String(bytes)) => Ok(Some(bytes)),
            Some(Value::Collection(_)) => Err(CommandError::WrongType),
        }
    }

    fn collection(self, kind: Kind) -> Result<Option<&'a Collection>, CommandError> {
        match self.map(|entry| entry.value) {
            None => Ok(None),
            Some(Value::Collection(collection)) if collection.kind() == kind => Ok(Some(collection)),
            Some(_) => Err(CommandError::WrongType),
        }
    }
}
