//! Reads the lengths and strings of a payload. No length in it is trusted.

use epsilon_resp::DoubleText;
use epsilon_values::Refusal;

use super::{BAD_FORMAT, layout, packed};
use crate::CommandError;

pub(super) struct Reader<'a> {
    input: &'a [u8],
    items: Vec<Vec<u8>>,
    item_bytes: usize,
    check_size: &'a dyn Fn(usize) -> Result<(), Refusal>,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a [u8], check_size: &'a dyn Fn(usize) -> Result<(), Refusal>) -> Self {
        Self { input, items: Vec::new(), item_bytes: 0, check_size }
    }

    /// All of a collection as strings in a row: each field before its value, each member before its score.
    pub fn items(mut self, layout: u8) -> Result<Vec<Vec<u8>>, CommandError> {
        match layout {
            layout::INTEGER_SET => {
                packed::integers(&self.string()?).ok_or(BAD_FORMAT)?.try_for_each(|item| self.keep(item))?
            }
            layout::PACKED_HASH | layout::PACKED_SORTED_SET | layout::PACKED_SET => self.keep_listpack()?,
            layout::LIST | layout::SET | layout::HASH | layout::SORTED_SET | layout::PACKED_LIST => {
                (0..self.length()?).try_for_each(|_| self.keep_entry(layout))?
            }
            _ => return Err(BAD_FORMAT),
        }
        Ok(self.items)
    }

    fn keep_entry(&mut self, layout: u8) -> Result<(), CommandError> {
        const PACKED_NODE: usize = 2;
        if layout == layout::PACKED_LIST && self.length()? == PACKED_NODE {
            return self.keep_listpack();
        }
        let name = self.string()?;
        self.keep(name)?;
        let value = match layout {
            layout::HASH => self.string()?,
            layout::SORTED_SET => {
                let score = packed::signed(self.take(8)?).cast_unsigned();
                DoubleText::new(f64::from_bits(score)).as_bytes().to_vec()
            }
            _ => return Ok(()),
        };
        self.keep(value)
    }

    fn keep_listpack(&mut self) -> Result<(), CommandError> {
        const HEADER_BYTES: usize = 6;
        const END: u8 = 0xff;
        let listpack = self.string()?;
        let mut entries = listpack.get(HEADER_BYTES..).ok_or(BAD_FORMAT)?;
        while entries != [END] {
            self.keep(packed::listpack_entry(&mut entries).ok_or(BAD_FORMAT)?)?;
        }
        Ok(())
    }

    fn keep(&mut self, item: Vec<u8>) -> Result<(), CommandError> {
        self.item_bytes += size_of_val(&item) + item.len();
        self.items.push(item);
        Ok((self.check_size)(self.item_bytes)?)
    }

    pub fn string(&mut self) -> Result<Vec<u8>, CommandError> {
        match *self.input {
            [marker @ 0xc0..=0xc2, ..] => {
                Ok(packed::decimal(packed::signed(&self.take(1 + (1 << (marker & 3)))?[1..])))
            }
            [0xc3, ..] => {
                self.take(1)?;
                let (compressed_bytes, bytes) = (self.length()?, self.length()?);
                (self.check_size)(bytes)?;
                packed::decompress(self.take(compressed_bytes)?, bytes).ok_or(BAD_FORMAT)
            }
            _ => {
                let bytes = self.length()?;
                Ok(self.take(bytes)?.to_vec())
            }
        }
    }

    fn length(&mut self) -> Result<usize, CommandError> {
        let (high_bits, more_bytes) = match self.take(1)?[0] {
            first @ ..0x80 => (first & 0x3f, usize::from(first >> 6)),
            0x80 => (0, 4),
            0x81 => (0, 8),
            _ => return Err(BAD_FORMAT),
        };
        Ok(self.take(more_bytes)?.iter().fold(high_bits.into(), |length, byte| length << 8 | usize::from(*byte)))
    }

    fn take(&mut self, bytes: usize) -> Result<&'a [u8], CommandError> {
        self.input.split_off(..bytes).ok_or(BAD_FORMAT)
    }
}
