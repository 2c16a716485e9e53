//! The primitives of the binary encoding: LEB128 numbers, and byte strings and sequences that start with their length.

use std::ops::Range;

/// Why bytes are not an encoded collection or change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the encoding ends in the middle of a value")]
    Truncated,
    #[error("{0} bytes follow the end of the encoding")]
    TrailingBytes(usize),
    #[error("tag {0} is unknown here")]
    UnknownTag(u8),
    #[error("a length or an index does not fit in a machine word")]
    NumberTooLarge,
    #[error("a score is NaN, and must be a number")]
    ScoreIsNan,
    #[error("the encoding holds a change, and a whole collection was expected")]
    NotACollection,
}

pub(crate) trait Encode {
    fn encode(self, output: &mut Vec<u8>);
}

pub(crate) trait Decode<'a>: Sized {
    /// Takes one value off the front of `input`.
    fn decode(input: &mut &'a [u8]) -> Result<Self, DecodeError>;
}

pub(crate) fn encode_sequence(len: usize, items: impl Iterator<Item: Encode>, output: &mut Vec<u8>) {
    len.encode(output);
    items.for_each(|item| item.encode(output));
}

impl Decode<'_> for u8 {
    fn decode(input: &mut &[u8]) -> Result<Self, DecodeError> {
        input.split_off_first().copied().ok_or(DecodeError::Truncated)
    }
}

impl Encode for usize {
    fn encode(mut self, output: &mut Vec<u8>) {
        while self >= 0x80 {
            output.push(self as u8 | 0x80);
            self >>= 7;
        }
        output.push(self as u8);
    }
}

impl Decode<'_> for usize {
    fn decode(input: &mut &[u8]) -> Result<Self, DecodeError> {
        let mut number = 0u128;
        for shift in (0..usize::BITS).step_by(7) {
            let byte = u8::decode(input)?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return usize::try_from(number).map_err(|_| DecodeError::NumberTooLarge);
            }
        }
        Err(DecodeError::NumberTooLarge)
    }
}

impl Encode for f64 {
    fn encode(self, output: &mut Vec<u8>) {
        output.extend_from_slice(&self.to_le_bytes());
    }
}

impl Decode<'_> for f64 {
    fn decode(input: &mut &[u8]) -> Result<Self, DecodeError> {
        let (bytes, rest) = input.split_first_chunk().ok_or(DecodeError::Truncated)?;
        *input = rest;
        Some(f64::from_le_bytes(*bytes)).filter(|score| !score.is_nan()).ok_or(DecodeError::ScoreIsNan)
    }
}

impl Encode for &[u8] {
    fn encode(self, output: &mut Vec<u8>) {
        self.len().encode(output);
        output.extend_from_slice(self);
    }
}

impl<'a> Decode<'a> for &'a [u8] {
    fn decode(input: &mut &'a [u8]) -> Result<Self, DecodeError> {
        let len = usize::decode(input)?;
        input.split_off(..len).ok_or(DecodeError::Truncated)
    }
}

impl<A: Encode, B: Encode> Encode for (A, B) {
    fn encode(self, output: &mut Vec<u8>) {
        self.0.encode(output);
        self.1.encode(output);
    }
}

impl<'a, A: Decode<'a>, B: Decode<'a>> Decode<'a> for (A, B) {
    fn decode(input: &mut &'a [u8]) -> Result<Self, DecodeError> {
        Ok((A::decode(input)?, B::decode(input)?))
    }
}

impl Encode for &Range<usize> {
    fn encode(self, output: &mut Vec<u8>) {
        (self.start, self.end).encode(output);
    }
}

impl Decode<'_> for Range<usize> {
    fn decode(input: &mut &[u8]) -> Result<Self, DecodeError> {
        Ok(usize::decode(input)?..usize::decode(input)?)
    }
}

impl<T: Encode + Copy> Encode for &Vec<T> {
    fn encode(self, output: &mut Vec<u8>) {
        encode_sequence(self.len(), self.iter().copied(), output);
    }
}

impl<'a, T: Decode<'a>> Decode<'a> for Vec<T> {
    fn decode(input: &mut &'a [u8]) -> Result<Self, DecodeError> {
        // Collecting results reserves nothing ahead, so a corrupt count cannot claim memory.
        (0..usize::decode(input)?).map(|_| T::decode(input)).collect()
    }
}
