//! Numbers as Redis reads and writes them.

use std::fmt::{self, Write};

/// Reads a decimal integer in its one canonical form: no `+`, no spaces, no leading zeros and no `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (is_negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        [b'1'..=b'9', ..] => (false, text),
        _ => return None,
    };
    let magnitude = digits.iter().try_fold(0u64, |number, byte| {
        let digit = byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    })?;
    if is_negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// The shortest text that reads back as a given double, laid out as Redis 7.2 does it. It lives on the stack.
#[derive(Default)]
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    pub fn new(number: f64) -> Self {
        let mut text = Self::default();
        text.write_double(number).expect("no double needs more than 32 bytes");
        text
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn write_double(&mut self, number: f64) -> fmt::Result {
        const MAX_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;
        if number.is_nan() {
            return self.write_str("nan");
        }
        if number.is_infinite() || number == 0.0 {
            return write!(self, "{number}");
        }
        if number.fract() == 0.0 && number.abs() <= MAX_PLAIN_INTEGER {
            return self.write_str(itoa::Buffer::new().format(number as i64));
        }
        let mut scientific = Self::default();
        write!(scientific, "{number:e}")?;
        let (mantissa, exponent) =
            str::from_utf8(scientific.as_bytes()).ok().and_then(|text| text.split_once('e')).ok_or(fmt::Error)?;
        let exponent: i32 = exponent.parse().map_err(|_| fmt::Error)?;
        let trailing_zeros = exponent + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
        if (-6..8).contains(&trailing_zeros) || (trailing_zeros < 0 && exponent.abs() < 4) {
            write!(self, "{number}")
        } else {
            write!(self, "{mantissa}e{exponent:+}")
        }
    }
}

impl Write for DoubleText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        self.bytes.get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}
