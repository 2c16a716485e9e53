//! Finds the requests in what a client has sent so far.

use crate::inline;
use crate::number::parse_integer;
use crate::request::{Batch, Extent, Span};

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_arguments: usize,
    pub max_argument_bytes: usize,
    pub max_inline_bytes: usize,
    /// The whole request, as sent. Under 4 GiB.
    pub max_request_bytes: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        max_arguments: 1 << 24,
        max_argument_bytes: 512 << 20,
        max_inline_bytes: 64 << 10,
        max_request_bytes: 1 << 30,
    };

    /// Enough for `AUTH` and `HELLO`, and too little for a stranger to fill the node's memory.
    pub const BEFORE_LOGIN: Self = Self {
        max_arguments: 10,
        max_argument_bytes: 16 << 10,
        max_inline_bytes: 16 << 10,
        max_request_bytes: 64 << 10,
    };
}

/// Why the rest of a client's input cannot be read. The message is the error reply, without its `ERR`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    InvalidArgumentCount,
    #[error("Protocol error: invalid bulk length")]
    InvalidArgumentLength,
    #[error("Protocol error: expected '$', got '{}'", .0.escape_ascii())]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    UnterminatedArgument,
    #[error("Protocol error: too big inline request")]
    InlineTooLong,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: a request may have at most {max_bytes} bytes")]
    RequestTooLarge { max_bytes: usize },
}

/// The outcome of one call of [`Parser::parse`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parsed {
    /// The bytes that the batch's requests take. The next call's input must start right after them.
    pub consumed: usize,
    /// What is wrong with the request at `consumed`. The requests before it are good. If one of them logs the client
    /// in, the rest can be parsed again under wider limits.
    pub error: Option<ProtocolError>,
}

/// One connection's progress through a request that has not all arrived, so that no byte is read twice.
#[derive(Debug, Default)]
pub struct Parser {
    /// The arguments found so far, relative to the start of the request.
    spans: Vec<Span>,
    progress: Progress,
}

#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    scanned_bytes: usize,
    missing_arguments: usize,
}

enum Step {
    Complete { end: usize },
    Incomplete(Progress),
}

impl Parser {
    /// Replaces the contents of `batch` with every complete request at the start of `input`.
    pub fn parse(&mut self, input: &[u8], limits: &Limits, batch: &mut Batch) -> Parsed {
        // Offsets are 32 bits wide. Anything further is left for the next call.
        let input = &input[..input.len().min(u32::MAX as usize)];
        batch.clear();
        if !self.spans.is_empty() {
            std::mem::swap(&mut self.spans, &mut batch.spans);
        }
        let mut progress = std::mem::take(&mut self.progress);
        let (mut start, mut first_span) = (0, 0);
        while let Some(&first_byte) = input.get(start) {
            let is_inline = first_byte != b'*';
            let step = if is_inline {
                parse_inline(input, start, progress, limits, batch)
            } else {
                parse_multibulk(input, start, progress, limits, &mut batch.spans)
            };
            match step {
                Ok(Step::Complete { end }) => {
                    if batch.spans.len() > first_span {
                        let spans = Span::new(first_span, batch.spans.len());
                        batch.requests.push(Extent { spans, input_end: end as u32, is_inline });
                    }
                    (start, first_span, progress) = (end, batch.spans.len(), Progress::default());
                }
                Ok(Step::Incomplete(progress)) => {
                    self.suspend(progress, start, first_span, batch);
                    break;
                }
                Err(error) => return Parsed { consumed: start, error: Some(error) },
            }
        }
        Parsed { consumed: start, error: None }
    }

    fn suspend(&mut self, progress: Progress, start: usize, first_span: usize, batch: &mut Batch) {
        self.progress = progress;
        if start > 0 {
            let rebase = |span: Span| Span::new(span.start as usize - start, span.end as usize - start);
            self.spans.extend(batch.spans.drain(first_span..).map(rebase));
        } else if !batch.spans.is_empty() {
            // A request may be suspended many times; swapping keeps each time from costing all of its arguments.
            std::mem::swap(&mut self.spans, &mut batch.spans);
        }
    }
}

#[inline]
fn parse_multibulk(
    input: &[u8],
    start: usize,
    progress: Progress,
    limits: &Limits,
    spans: &mut Vec<Span>,
) -> Result<Step, ProtocolError> {
    let mut cursor = start + progress.scanned_bytes;
    let mut missing_arguments = progress.missing_arguments;
    if missing_arguments == 0 {
        match read_length(input, start + 1) {
            Length::Read { length, end } if length <= limits.max_arguments => {
                (missing_arguments, cursor) = (length, end)
            }
            Length::Negative { end } => return Ok(Step::Complete { end }),
            Length::Incomplete => return Ok(Step::Incomplete(Progress::default())),
            Length::Read { .. } | Length::Invalid => return Err(ProtocolError::InvalidArgumentCount),
        }
    }
    while missing_arguments > 0 {
        let incomplete = Ok(Step::Incomplete(Progress { scanned_bytes: cursor - start, missing_arguments }));
        match input.get(cursor) {
            Some(b'$') => {}
            Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
            None => return incomplete,
        }
        let (argument_start, argument_end) = match read_length(input, cursor + 1) {
            Length::Read { length, end } if length <= limits.max_argument_bytes => (end, end + length),
            Length::Incomplete => return incomplete,
            _ => return Err(ProtocolError::InvalidArgumentLength),
        };
        cursor = argument_end + 2;
        if cursor - start > limits.max_request_bytes {
            return Err(ProtocolError::RequestTooLarge { max_bytes: limits.max_request_bytes });
        }
        match input.get(argument_end..cursor) {
            Some(b"\r\n") => spans.push(Span::new(argument_start, argument_end)),
            Some(_) => return Err(ProtocolError::UnterminatedArgument),
            None => return incomplete,
        }
        missing_arguments -= 1;
    }
    Ok(Step::Complete { end: cursor })
}

#[cold]
fn parse_inline(
    input: &[u8],
    start: usize,
    progress: Progress,
    limits: &Limits,
    batch: &mut Batch,
) -> Result<Step, ProtocolError> {
    let resume = start + progress.scanned_bytes;
    let newline = memchr::memchr(b'\n', &input[resume..]).map(|offset| resume + offset);
    let line = &input[start..newline.unwrap_or(input.len())];
    if line.len() > limits.max_inline_bytes {
        return Err(ProtocolError::InlineTooLong);
    }
    let Some(newline) = newline else {
        return Ok(Step::Incomplete(Progress { scanned_bytes: line.len(), missing_arguments: 0 }));
    };
    inline::split(line, &mut batch.unescaped, &mut batch.spans)?;
    Ok(Step::Complete { end: newline + 1 })
}

pub(crate) enum Length {
    Read { length: usize, end: usize },
    Negative { end: usize },
    Incomplete,
    Invalid,
}

/// Reads the decimal number and the line ending at `start`.
#[inline(always)]
pub(crate) fn read_length(input: &[u8], start: usize) -> Length {
    let digit = |byte: u8| usize::from(byte - b'0');
    match input[start..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Length::Read { length: digit(ones), end: start + 3 },
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Length::Read { length: digit(tens) * 10 + digit(ones), end: start + 4 }
        }
        [hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Length::Read { length: digit(hundreds) * 100 + digit(tens) * 10 + digit(ones), end: start + 5 }
        }
        _ => read_any_length(input, start),
    }
}

fn read_any_length(input: &[u8], start: usize) -> Length {
    const MAX_LINE_BYTES: usize = "-9223372036854775808\r\n".len();
    let window = &input[start..input.len().min(start + MAX_LINE_BYTES)];
    let Some(newline) = window.iter().position(|&byte| byte == b'\n') else {
        return if window.len() < MAX_LINE_BYTES { Length::Incomplete } else { Length::Invalid };
    };
    let end = start + newline + 1;
    match window[..newline].strip_suffix(b"\r").and_then(parse_integer) {
        Some(..0) => Length::Negative { end },
        Some(length) => usize::try_from(length).map_or(Length::Invalid, |length| Length::Read { length, end }),
        None => Length::Invalid,
    }
}
