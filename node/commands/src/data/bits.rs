//! Strings as rows of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use epsilon_resp::{Request, parse_integer};
use epsilon_values::Expiry;

use super::Outcome;
use super::strings::{MAX_STRING_BYTES, write_at};
use super::typed::Typed;
use crate::arguments::{integer, string_range};
use crate::{CommandError, Context, Keyword};

/// Reads an offset that is given in units of so many bits.
pub(super) fn bit_offset(argument: &[u8], unit_bits: usize) -> Result<usize, CommandError> {
    parse_integer(argument)
        .and_then(|units| usize::try_from(units).ok()?.checked_mul(unit_bits))
        .filter(|offset| offset / 8 < MAX_STRING_BYTES)
        .ok_or(CommandError::Invalid("bit offset is not an integer or out of range"))
}

fn bit_mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// A string reads as zeros past its end.
pub(super) fn byte_at(value: &[u8], index: usize) -> u8 {
    value.get(index).copied().unwrap_or(0)
}

pub fn getbit(context: &mut Context, request: Request) -> Outcome {
    let offset = bit_offset(request.arg(2), 1)?;
    let value = context.keyspace.read(request.arg(1)).string()?.unwrap_or_default();
    context.reply.integer((byte_at(value, offset / 8) & bit_mask(offset) != 0).into());
    Ok(())
}

pub fn setbit(context: &mut Context, request: Request) -> Outcome {
    let (key, offset) = (request.arg(1), bit_offset(request.arg(2), 1)?);
    let bit = match request.arg(3) {
        b"0" => 0,
        b"1" => bit_mask(offset),
        _ => return Err(CommandError::Invalid("bit is not an integer or out of range")),
    };
    let value = context.keyspace.peek(key).string()?;
    let (len, former) = (value.map(<[u8]>::len), byte_at(value.unwrap_or_default(), offset / 8));
    write_at(context, key, len, offset / 8, &[former & !bit_mask(offset) | bit])?;
    context.reply.integer((former & bit_mask(offset) != 0).into());
    Ok(())
}

/// The bits that `start end [BYTE|BIT]` select.
fn bit_range(value: &[u8], start: i64, end: i64, unit_bits: usize) -> Range<usize> {
    let units = string_range(start, end, value.len() * 8 / unit_bits);
    units.start * unit_bits..units.end * unit_bits
}

fn unit_bits(argument: Option<&[u8]>) -> Result<usize, CommandError> {
    match argument.map(Keyword::new).as_deref() {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        Some(_) => Err(CommandError::Syntax),
    }
}

pub fn bitcount(context: &mut Context, request: Request) -> Outcome {
    if request.len() > 5 {
        return Err(CommandError::Syntax);
    }
    let (start, end) = (request.get(2).map_or(Ok(0), integer)?, request.get(3).map_or(Ok(-1), integer)?);
    let unit_bits = unit_bits(request.get(4))?;
    let value = context.keyspace.read(request.arg(1)).string()?.unwrap_or_default();
    let bits = if end < start && start < 0 { 0..0 } else { bit_range(value, start, end, unit_bits) };
    let ones_leading_up_to =
        |offset: usize| (byte_at(value, offset / 8) & !(0xff >> (offset % 8))).count_ones() as usize;
    let (words, bytes) = value[bits.start / 8..bits.end / 8].as_chunks();
    let counts = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones());
    let ones: usize = counts.chain(bytes.iter().map(|byte| byte.count_ones())).map(|ones| ones as usize).sum();
    context.reply.count(ones + ones_leading_up_to(bits.end) - ones_leading_up_to(bits.start));
    Ok(())
}

pub fn bitpos(context: &mut Context, request: Request) -> Outcome {
    let wanted = match integer(request.arg(2))? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(CommandError::Invalid("The bit argument must be 1 or 0.")),
    };
    if request.len() > 6 {
        return Err(CommandError::Syntax);
    }
    let (start, unit_bits) = (request.get(3).map_or(Ok(0), integer)?, unit_bits(request.get(5))?);
    let end = request.get(4).map(integer).transpose()?;
    let Some(value) = context.keyspace.read(request.arg(1)).string()? else {
        context.reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let bits = bit_range(value, start, end.unwrap_or(-1), unit_bits);
    // With no end given, the zeros past the end of the string count.
    let past_the_end = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    context.reply.integer(find_bit(value, bits, wanted).or(past_the_end).map_or(-1, |offset| offset as i64));
    Ok(())
}

fn find_bit(value: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let without_any = if wanted { 0 } else { 0xff };
    (bits.start / 8..bits.end.div_ceil(8))
        .filter(|&index| value[index] != without_any)
        .flat_map(|index| index * 8..index * 8 + 8)
        .find(|offset| bits.contains(offset) && (value[offset / 8] & bit_mask(*offset) != 0) == wanted)
}

pub fn bitop(context: &mut Context, request: Request) -> Outcome {
    let combine: fn(&mut [u8], &[u8]) = match &*Keyword::new(request.arg(1)) {
        b"and" => |result, source| {
            result[source.len()..].fill(0);
            result.iter_mut().zip(source).for_each(|(result, source)| *result &= source);
        },
        b"or" => |result, source| result.iter_mut().zip(source).for_each(|(result, source)| *result |= source),
        b"xor" => |result, source| result.iter_mut().zip(source).for_each(|(result, source)| *result ^= source),
        b"not" if request.len() == 4 => |result, _| result.iter_mut().for_each(|result| *result = !*result),
        b"not" => return Err(CommandError::Invalid("BITOP NOT must be called with a single source key.")),
        _ => return Err(CommandError::Syntax),
    };
    let mut result = context.keyspace.read(request.arg(3)).string()?.unwrap_or_default().to_vec();
    if request.arg(1).eq_ignore_ascii_case(b"not") {
        combine(&mut result, &[]);
    }
    for key in request.args_from(4) {
        let source = context.keyspace.read(key).string()?.unwrap_or_default();
        result.resize(result.len().max(source.len()), 0);
        combine(&mut result, source);
    }
    if result.is_empty() {
        context.keyspace.remove(request.arg(2));
    } else {
        context.put_string(request.arg(2), &result, Expiry::Unspecified)?;
    }
    context.reply.count(result.len());
    Ok(())
}
