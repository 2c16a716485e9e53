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

/// A count that gets the same complaint whether it is too small or no number at all.
pub(crate) fn at_least(min: usize, argument: &[u8], complaint: &'static str) -> Result<usize, CommandError> {
    let count = parse_integer(argument).and_then(|count| usize::try_from(count).ok());
    count.filter(|count| *count >= min).ok_or(CommandError::Invalid(complaint))
}

/// A score or a weight. NaN is refused, and so is a number that a double would turn into zero or infinity.
pub(crate) fn parse_double(argument: &[u8]) -> Option<f64> {
    let number: f64 = str::from_utf8(argument).ok()?.parse().ok()?;
    let mut mantissa = argument.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let is_out_of_range = (number == 0.0 || number.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!number.is_nan() && !is_out_of_range).then_some(number)
}

/// A bound on scores, which Redis checks less: it may be empty or out of range.
pub(crate) fn parse_lenient_double(argument: &[u8]) -> Option<f64> {
    if argument.is_empty() {
        return Some(0.0);
    }
    str::from_utf8(argument).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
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
