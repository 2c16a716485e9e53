//! Requests typed as a line of words, with the quoting rules of `redis-cli`.

use crate::ProtocolError;
use crate::request::Span;

/// Appends each word of `line` to `words`, and where it lies there to `spans`.
pub(crate) fn split(line: &[u8], words: &mut Vec<u8>, spans: &mut Vec<Span>) -> Result<(), ProtocolError> {
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let start = words.len();
        rest = take_word(rest, words)?.trim_ascii_start();
        spans.push(Span::new(start, words.len()));
    }
    Ok(())
}

/// Returns what follows the word.
fn take_word<'a>(text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !matches!(byte, b'"' | b'\'');
    let (plain, rest) = text.split_at(text.iter().take_while(is_plain).count());
    word.extend_from_slice(plain);
    match rest {
        [quote @ (b'"' | b'\''), quoted @ ..] => take_quoted(*quote, quoted, word),
        _ => Ok(rest),
    }
}

fn take_quoted<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    loop {
        let (byte, rest) = match text {
            [] => return Err(ProtocolError::UnbalancedQuotes),
            [b'\\', escaped, rest @ ..] if quote == b'"' => unescape(*escaped, rest),
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [closing, rest @ ..] if *closing == quote => {
                let ends_the_word = rest.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_the_word { Ok(rest) } else { Err(ProtocolError::UnbalancedQuotes) };
            }
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(escaped: u8, rest: &[u8]) -> (u8, &[u8]) {
    let hex = |index: usize| char::from(*rest.get(index)?).to_digit(16);
    match (escaped, hex(0), hex(1)) {
        (b'x', Some(high), Some(low)) => ((high * 16 + low) as u8, &rest[2..]),
        (b'n', ..) => (b'\n', rest),
        (b'r', ..) => (b'\r', rest),
        (b't', ..) => (b'\t', rest),
        (b'b', ..) => (0x08, rest),
        (b'a', ..) => (0x07, rest),
        _ => (escaped, rest),
    }
}
