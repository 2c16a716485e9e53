//! Finds the end of a reply without decoding it.

use crate::parser::{Length, read_length};

/// The bytes are not a RESP2 or RESP3 reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP at byte {offset}")]
pub struct MalformedFrame {
    pub offset: usize,
}

/// The length of the reply at the start of `input`, with all that is nested in it, or `None` if some of it is missing.
pub fn frame_length(input: &[u8]) -> Result<Option<usize>, MalformedFrame> {
    let (mut cursor, mut missing_frames) = (0, 1usize);
    while missing_frames > 0 {
        missing_frames -= 1;
        let malformed = MalformedFrame { offset: cursor };
        let Some(&marker) = input.get(cursor) else { return Ok(None) };
        if matches!(marker, b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(') {
            let Some(newline) = memchr::memchr(b'\n', &input[cursor..]) else { return Ok(None) };
            cursor += newline + 1;
            continue;
        }
        let frames_per_item = match marker {
            b'$' | b'=' | b'!' => 0,
            b'*' | b'~' | b'>' => 1,
            b'%' => 2,
            _ => return Err(malformed),
        };
        cursor = match read_length(input, cursor + 1) {
            Length::Read { length, end } if frames_per_item == 0 => end.saturating_add(length).saturating_add(2),
            Length::Read { length, end } => {
                missing_frames = missing_frames.saturating_add(length.saturating_mul(frames_per_item));
                end
            }
            Length::Negative { end } => end,
            Length::Incomplete => return Ok(None),
            Length::Invalid => return Err(malformed),
        };
    }
    Ok((cursor <= input.len()).then_some(cursor))
}
