//! The arguments of the `SCAN` family.

use epsilon_resp::{Arguments, Request};
use epsilon_values::Kind;

use crate::arguments::{integer, option_value};
use crate::{CommandError, Keyword, glob_matches, type_name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScanOptions<'a> {
    pub cursor: u64,
    /// How many keys or members to look at: from 1 to [`ScanOptions::MAX_COUNT`].
    pub count: usize,
    pub pattern: Option<&'a [u8]>,
    pub type_name: Option<&'a [u8]>,
}

impl<'a> ScanOptions<'a> {
    /// `COUNT` is only a hint, so a larger one is lowered to this and not refused.
    pub const MAX_COUNT: usize = 100_000;

    /// Reads `SCAN cursor [MATCH pattern] [COUNT count] [TYPE type]`.
    pub fn parse(request: Request<'a>) -> Result<Self, CommandError> {
        Self::with_cursor(parse_cursor(request.arg(1))?, request.args_from(2))
    }

    pub(crate) fn with_cursor(cursor: u64, mut arguments: Arguments<'a>) -> Result<Self, CommandError> {
        let mut options = Self { cursor, count: 10, pattern: None, type_name: None };
        while let Some(option) = arguments.next() {
            let value = option_value(&mut arguments)?;
            match &*Keyword::new(option) {
                b"match" => options.pattern = Some(value),
                b"type" => options.type_name = Some(value),
                b"count" => match integer(value)? {
                    count @ 1.. => options.count = count.min(Self::MAX_COUNT as i64) as usize,
                    _ => return Err(CommandError::Syntax),
                },
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    /// Whether a key passes `MATCH` and `TYPE`.
    pub fn matches(&self, key: &[u8], kind: Kind) -> bool {
        self.type_name.is_none_or(|name| name.eq_ignore_ascii_case(type_name(kind).as_bytes()))
            && self.matches_name(key)
    }

    pub(crate) fn matches_name(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob_matches(pattern, name))
    }
}

pub(crate) fn parse_cursor(argument: &[u8]) -> Result<u64, CommandError> {
    str::from_utf8(argument).ok().and_then(|text| text.parse().ok()).ok_or(CommandError::Invalid("invalid cursor"))
}
