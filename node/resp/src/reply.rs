//! Writes replies. Each RESP3 type falls back to what Redis sends a RESP2 client in its place.

use std::fmt::Display;
use std::io::Write;

use crate::DoubleText;

/// The version of the protocol that a client chose with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The replies to a pipeline, one after another. An aggregate is its header followed by that many replies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    /// A status, which must be one line.
    pub fn simple(&mut self, status: &str) {
        self.line(b'+', status.as_bytes());
    }

    /// An error. The message starts with its code, such as `ERR`. It may quote a client, so line breaks become
    /// spaces.
    pub fn error(&mut self, message: impl Display) {
        let start = self.bytes.len();
        write!(self.bytes, "-{message}").expect("writing to a vector cannot fail");
        self.bytes[start..].iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')).for_each(|byte| *byte = b' ');
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.line(b':', itoa::Buffer::new().format(number).as_bytes());
    }

    /// An integer that is a length or a number of things.
    #[inline]
    pub fn count(&mut self, count: usize) {
        write_header(&mut self.bytes, b':', count);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        write_bulk(&mut self.bytes, bytes);
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// The absence of a string.
    #[inline]
    pub fn null(&mut self) {
        self.bytes.extend_from_slice(self.either("$-1\r\n", "_\r\n").as_bytes());
    }

    /// The absence of an array, which RESP2 tells from that of a string.
    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(self.either("*-1\r\n", "_\r\n").as_bytes());
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    /// The header of so many pairs of a key and a value.
    pub fn map(&mut self, pairs: usize) {
        let (marker, len) = self.either((b'*', pairs * 2), (b'%', pairs));
        write_header(&mut self.bytes, marker, len);
    }

    pub fn set(&mut self, len: usize) {
        let marker = self.either(b'*', b'~');
        write_header(&mut self.bytes, marker, len);
    }

    /// The header of a message that answers no request.
    pub fn push(&mut self, len: usize) {
        let marker = self.either(b'*', b'>');
        write_header(&mut self.bytes, marker, len);
    }

    pub fn double(&mut self, number: f64) {
        let text = DoubleText::new(number);
        match self.protocol {
            Protocol::Resp2 => self.bulk(text.as_bytes()),
            Protocol::Resp3 => self.line(b',', text.as_bytes()),
        }
    }

    /// Plain text that is meant to be shown as it is, such as that of `INFO`.
    pub fn verbatim(&mut self, text: &str) {
        let (marker, format) = self.either((b'$', ""), (b'=', "txt:"));
        write_header(&mut self.bytes, marker, format.len() + text.len());
        [format, text, "\r\n"].iter().for_each(|part| self.bytes.extend_from_slice(part.as_bytes()));
    }

    #[inline]
    fn either<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    #[inline]
    fn line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }
}

#[inline]
pub(crate) fn write_header(output: &mut Vec<u8>, marker: u8, len: usize) {
    // Most lengths are short, and an array of a known size is copied without a call.
    let digit = |place: usize| b'0' + (len / place % 10) as u8;
    match len {
        0..10 => output.extend_from_slice(&[marker, digit(1), b'\r', b'\n']),
        10..100 => output.extend_from_slice(&[marker, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => output.extend_from_slice(&[marker, digit(100), digit(10), digit(1), b'\r', b'\n']),
        _ => {
            output.push(marker);
            output.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
            output.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub(crate) fn write_bulk(output: &mut Vec<u8>, bytes: &[u8]) {
    // Reserved at once, or the line ending after a large value would double the buffer.
    const MAX_FRAMING_BYTES: usize = 32;
    output.reserve(bytes.len() + MAX_FRAMING_BYTES);
    write_header(output, b'$', bytes.len());
    output.extend_from_slice(bytes);
    output.extend_from_slice(b"\r\n");
}
