//! Writes the commands that a request becomes. A user's text is always one whole argument.

use bytes::Bytes;
use epsilon_resp::Reply;

pub struct Command {
    count: usize,
    /// Starts with room for the count, so that a large value need not be moved to put that in.
    encoded: Reply,
}

/// `*`, seven digits and a line end.
const HEADER_BYTES: usize = 10;
/// Room that is left behind a large value, so that its options do not move it either.
const OPTIONS_BYTES: usize = 16 << 10;

impl Command {
    pub fn new(name: &str) -> Self {
        Self { count: 0, encoded: Reply { bytes: vec![0; HEADER_BYTES], ..Reply::default() } }.with(name)
    }

    pub fn with(mut self, argument: impl AsRef<[u8]>) -> Self {
        let argument = argument.as_ref();
        self.count += 1;
        self.encoded.bytes.reserve(argument.len() + argument.len().min(OPTIONS_BYTES));
        self.encoded.bulk(argument);
        self
    }

    pub fn with_all(self, arguments: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        arguments.into_iter().fold(self, Self::with)
    }

    /// The keyword and a value, as often as there are values.
    pub fn option(self, keyword: &str, values: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        values.into_iter().fold(self, |command, value| command.with(keyword).with(value))
    }

    pub fn number(self, keyword: &str, value: Option<u64>) -> Self {
        self.option(keyword, value.map(|value| value.to_string()))
    }

    pub fn encode(self) -> Bytes {
        let (header, mut bytes) = (format!("*{}\r\n", self.count), self.encoded.bytes);
        let start = HEADER_BYTES - header.len();
        bytes[start..HEADER_BYTES].copy_from_slice(header.as_bytes());
        Bytes::from(bytes).slice(start..)
    }
}
