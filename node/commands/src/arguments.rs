//! Reads arguments, with the errors that Redis gives for bad ones.

use std::ops::{Deref, Range, RangeInclusive};

use epsilon_resp::{Arguments, parse_integer};
use epsilon_values::DATABASES;

use crate::CommandError;

/// An option or subcommand in lower case, on the stack, to `match` against byte strings. An argument too long to be
/// one becomes empty, and matches none.
pub struct Keyword {
    bytes: [u8; 24],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn new(argument: &[u8]) -> Self {
        let mut keyword = Self { bytes: Default::default(), len: 0 };
        if let Some(bytes) = keyword.bytes.get_mut(..argument.len()) {
            bytes.iter_mut().zip(argument).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
            keyword.len = argument.len();
        }
        keyword
    }
}

impl Deref for Keyword {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// The value that must follow an option.
pub(crate) fn option_value<'a>(arguments: &mut Arguments<'a>) -> Result<&'a [u8], CommandError> {
    arguments.next().ok_or(CommandError::Syntax)
}

/// Arguments two at a time.
pub(crate) fn pairs(mut arguments: Arguments<'_>) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    std::iter::from_fn(move || arguments.next().zip(arguments.next()))
}

#[inline]
pub(crate) fn integer(argument: &[u8]) -> Result<i64, CommandError> {
    parse_integer(argument).ok_or(CommandError::NotAnInteger)
}

pub(crate) fn integer_within(argument: &[u8], range: RangeInclusive<i64>) -> Result<i64, CommandError> {
    let (number, min, max) = (integer(argument)?, *range.start(), *range.end());
    if range.contains(&number) { Ok(number) } else { Err(CommandError::OutOfRange { min, max }) }
}

pub(crate) fn database(argument: &[u8]) -> Result<u8, CommandError> {
    let index = integer_within(argument, i32::MIN.into()..=i32::MAX.into())?;
    u8::try_from(index).ok().filter(|index| *index < DATABASES).ok_or(CommandError::DatabaseOutOfRange)
}

/// The part of a string that `GETRANGE` and the bit commands mean by two inclusive indexes. A negative one counts from
/// the end, and stops at the start.
pub(crate) fn string_range(start: i64, end: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let end = (resolve(end) + 1).min(len);
    resolve(start).min(end)..end
}
