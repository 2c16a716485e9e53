//! `BITFIELD`: integers of any width at any bit of a string.

use std::ops::Range;

use epsilon_resp::{Request, parse_integer};

use super::Outcome;
use super::bits::{bit_offset, byte_at};
use super::strings::write_at;
use super::typed::Typed;
use crate::arguments::{integer, option_value};
use crate::{CommandError, Context, Keyword};

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    bits: usize,
    offset: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

impl Field {
    fn parse(encoding: &[u8], offset: &[u8]) -> Result<Self, CommandError> {
        let (is_signed, bits) = match (encoding.first(), encoding.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(bits @ 1..=64)) => (true, bits as usize),
            (Some(b'u'), Some(bits @ 1..=63)) => (false, bits as usize),
            _ => {
                return Err(CommandError::Invalid(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset =
            offset.strip_prefix(b"#").map_or_else(|| bit_offset(offset, 1), |index| bit_offset(index, bits))?;
        Ok(Self { is_signed, bits, offset })
    }

    /// The bytes that the field touches: at most nine.
    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.bits).div_ceil(8)
    }

    /// Those bytes as one number.
    fn window(self, value: &[u8]) -> i128 {
        self.bytes().fold(0, |window, index| window << 8 | i128::from(byte_at(value, index)))
    }

    /// How far the field is from the low end of its window.
    fn shift(self) -> usize {
        self.bytes().end * 8 - self.offset - self.bits
    }

    fn mask(self) -> i128 {
        (1 << self.bits) - 1
    }

    fn min(self) -> i128 {
        if self.is_signed { -(1 << (self.bits - 1)) } else { 0 }
    }

    fn wrap(self, number: i128) -> i64 {
        (((number - self.min()) & self.mask()) + self.min()) as i64
    }

    fn get(self, value: &[u8]) -> i64 {
        self.wrap(self.window(value) >> self.shift())
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let nearest = number.clamp(self.min(), self.min() + self.mask());
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }
}

fn parse_operations(request: Request) -> Result<Vec<(Field, Operation)>, CommandError> {
    let (mut arguments, mut operations, mut overflow) = (request.args_from(2), Vec::new(), Overflow::Wrap);
    while let Some(name) = arguments.next() {
        let write: Option<fn(i64, Overflow) -> Operation> = match (&*Keyword::new(name), arguments.len()) {
            (b"get", 2..) => None,
            (b"set", 3..) => Some(Operation::Set),
            (b"incrby", 3..) => Some(Operation::Add),
            (b"overflow", _) => {
                overflow = match &*Keyword::new(option_value(&mut arguments)?) {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(CommandError::Invalid("Invalid OVERFLOW type specified")),
                };
                continue;
            }
            _ => return Err(CommandError::Syntax),
        };
        let field = Field::parse(option_value(&mut arguments)?, option_value(&mut arguments)?)?;
        let operation = match write {
            Some(write) => write(integer(option_value(&mut arguments)?)?, overflow),
            None => Operation::Get,
        };
        operations.push((field, operation));
    }
    Ok(operations)
}

pub fn bitfield_ro(context: &mut Context, request: Request) -> Outcome {
    let operations = parse_operations(request)?;
    if operations.iter().any(|(_, operation)| *operation != Operation::Get) {
        return Err(CommandError::Invalid("BITFIELD_RO only supports the GET subcommand"));
    }
    run(context, request.arg(1), &operations)
}

pub fn bitfield(context: &mut Context, request: Request) -> Outcome {
    run(context, request.arg(1), &parse_operations(request)?)
}

fn run(context: &mut Context, key: &[u8], operations: &[(Field, Operation)]) -> Outcome {
    let writes = operations.iter().filter(|(_, operation)| *operation != Operation::Get);
    let len = context.keyspace.read(key).string()?.map(<[u8]>::len);
    // The string grows first, even for a write that then fails, so no later step can be refused.
    if let Some(end) = writes.map(|(field, _)| field.bytes().end).max().filter(|end| *end > len.unwrap_or(0)) {
        write_at(context, key, len, end - 1, &[0])?;
    }
    context.reply.array(operations.len());
    for &(field, operation) in operations {
        let value = context.keyspace.peek(key).string()?.unwrap_or_default();
        let former = field.get(value);
        let (stored, answer) = match operation {
            Operation::Get => (None, Some(former)),
            Operation::Set(number, overflow) => {
                // Redis takes a negative number for a huge one when the field has no sign.
                let number = if field.is_signed { number.into() } else { number.cast_unsigned().into() };
                let stored = field.fit(number, overflow);
                (stored, stored.and(Some(former)))
            }
            Operation::Add(increment, overflow) => {
                let stored = field.fit(i128::from(former) + i128::from(increment), overflow);
                (stored, stored)
            }
        };
        if let Some(stored) = stored {
            let flipped = (i128::from(stored ^ former) & field.mask()) << field.shift();
            let window = (field.window(value) ^ flipped).to_be_bytes();
            context.keyspace.patch(key, field.bytes().start, &window[window.len() - field.bytes().len()..]);
        }
        match answer {
            Some(number) => context.reply.integer(number),
            None => context.reply.null(),
        }
    }
    Ok(())
}
