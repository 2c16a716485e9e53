//! From a file's bytes to text whose lines end in `\n`.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Cause, Flaw};

/// Zip (and so .xlsx), .xls and gzip.
const BINARY_SIGNATURES: [&[u8]; 3] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"];
/// On fewer bytes beyond ASCII than this, the detector takes one code page for another too often.
const MIN_EVIDENCE_BYTES: usize = 16;
const BYTE_ORDER_MARK: char = '\u{feff}';
/// DOS ends a file with it.
const END_OF_FILE: char = '\u{1a}';

pub fn decode(bytes: &[u8], file_name: &str) -> Result<String, Flaw> {
    if BINARY_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err((1, Cause::Binary));
    }
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => from_utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => from_utf32(bytes, u32::from_be_bytes)?,
        _ => match Encoding::for_bom(bytes).map(|(encoding, _)| encoding).or_else(|| unicode_form(bytes)) {
            Some(encoding) => from_encoding(bytes, encoding)?,
            None => from_code_page(bytes, file_name)?,
        },
    };
    // Files that were joined have a mark at the start of each part.
    let text = unify_line_ends(text.trim_start_matches(BYTE_ORDER_MARK).trim_end_matches([END_OF_FILE, '\0']))
        .replace("\n\u{feff}", "\n");
    match text.find('\0') {
        Some(offset) => Err((line_after(&text[..offset]), Cause::Nul)),
        None => Ok(without_code_fence(&text).unwrap_or(text)),
    }
}

/// Of text that was copied from Markdown. The lines keep their numbers.
fn without_code_fence(text: &str) -> Option<String> {
    let (above, rest) = text.split_once("```").filter(|(above, _)| above.trim().is_empty())?;
    let body = rest.split_once('\n')?.1.trim_end().strip_suffix("```")?;
    Some(format!("{above}\n{body}"))
}

/// The lines that are not blank, trimmed, with their numbers.
pub fn filled_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty())
}

fn unify_line_ends(text: &str) -> String {
    // The first is what Windows makes of a line that a program had already ended in CRLF.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn line_after(text: &str) -> usize {
    unify_line_ends(text).matches('\n').count() + 1
}

/// Of a file with no byte-order mark.
fn unicode_form(bytes: &[u8]) -> Option<&'static Encoding> {
    // In any script, separators and line ends are ASCII, which UTF-16 pairs with a zero.
    let pairs = bytes.as_chunks::<2>().0;
    let little = pairs.iter().filter(|pair| matches!(pair, [1..0x80, 0])).count();
    let big = pairs.iter().filter(|pair| matches!(pair, [0, 1..0x80])).count();
    if little.max(big) > pairs.len() / 50 + 1 || little.max(big) == pairs.len() && !pairs.is_empty() {
        return Some(if little > big { UTF_16LE } else { UTF_16BE });
    }
    // UTF-8 with a few bad bytes is damaged, and reading it as a code page would garble the rest.
    let (good, bad) = bytes.utf8_chunks().fold((0, 0), |(good, bad), chunk| {
        (good + chunk.valid().chars().filter(|letter| !letter.is_ascii()).count(), bad + chunk.invalid().len())
    });
    (good >= bad).then_some(UTF_8)
}

fn from_encoding(bytes: &[u8], encoding: &'static Encoding) -> Result<String, Flaw> {
    match encoding.decode_without_bom_handling(bytes) {
        (text, false) => Ok(text.into_owned()),
        (text, true) => {
            let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            Err((line_after(before), Cause::Malformed(encoding.name())))
        }
    }
}

fn from_utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> Result<String, Flaw> {
    let mut text = String::new();
    for unit in bytes.chunks(4) {
        let letter = unit.try_into().ok().map(number).and_then(char::from_u32);
        text.push(letter.ok_or_else(|| (line_after(&text), Cause::Malformed("UTF-32")))?);
    }
    Ok(text)
}

fn from_code_page(bytes: &[u8], file_name: &str) -> Result<String, Flaw> {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    let encoding = detector.guess(None, Utf8Detection::Deny);
    let text = from_encoding(bytes, encoding)?;
    let is_backed =
        encoding == WINDOWS_1252 || bytes.iter().filter(|byte| !byte.is_ascii()).count() >= MIN_EVIDENCE_BYTES;
    let doubt = if is_backed { garbled_at(&text) } else { text.find(|letter: char| !letter.is_ascii()) };
    if let Some(offset) = doubt {
        return Err((line_after(&text[..offset]), Cause::UnknownCodePage));
    }
    tracing::warn!(file = file_name, encoding = encoding.name(), "the file is not UTF-8, so its encoding was inferred");
    Ok(text)
}

/// Finds what the wrong code page leaves behind: a control character, or a sign inside a Latin word.
fn garbled_at(text: &str) -> Option<usize> {
    text.char_indices().filter(|(_, letter)| !letter.is_ascii()).find_map(|(offset, letter)| {
        let is_in_word = text[..offset].ends_with(|before: char| before.is_ascii_alphabetic())
            && text[offset + letter.len_utf8()..].starts_with(|after: char| after.is_ascii_lowercase());
        let is_sign = !letter.is_alphabetic() && !"’´–—…·\u{a0}\u{ad}".contains(letter);
        (letter.is_control() || is_in_word && is_sign).then_some(offset)
    })
}
