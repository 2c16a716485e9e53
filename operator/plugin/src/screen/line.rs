//! A line of text in several tones.

use std::fmt::Write;

use console::Style;

#[derive(Clone, Copy, PartialEq)]
pub enum Tone {
    Plain,
    Strong,
    Faint,
    Accent,
    Good,
    Busy,
    Bad,
}

/// Its text is escaped as it is added.
#[derive(Clone, Default)]
pub struct Line(Vec<(Tone, String)>);

impl Line {
    pub fn of(tone: Tone, text: impl AsRef<str>) -> Self {
        Self::default().and(tone, text)
    }

    pub fn and(mut self, tone: Tone, text: impl AsRef<str>) -> Self {
        self.0.push((tone, printable(text.as_ref().as_bytes())));
        self
    }

    pub fn then(mut self, rest: Self) -> Self {
        self.0.extend(rest.0);
        self
    }

    /// A bar of `columns`, of which `share` is filled.
    pub fn bar(tone: Tone, share: f64, columns: usize) -> Self {
        let filled = (share.clamp(0.0, 1.0) * columns as f64).round() as usize;
        Self::of(tone, "█".repeat(filled)).and(Tone::Faint, "░".repeat(columns - filled))
    }

    pub fn joined(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().reduce(|line, part| line.and(Tone::Faint, " · ").then(part)).unwrap_or_default()
    }

    pub fn columns(&self) -> usize {
        self.0.iter().map(|(_, text)| console::measure_text_width(text)).sum()
    }

    pub fn paint(&self, in_colour: bool) -> String {
        let mut painted = String::new();
        for (tone, text) in self.0.iter().filter(|(_, text)| !text.is_empty()) {
            _ = write!(painted, "{}", tone.style().force_styling(in_colour).apply_to(text));
        }
        painted.trim_end_matches(' ').to_owned()
    }
}

impl<T: AsRef<str>> From<T> for Line {
    fn from(text: T) -> Self {
        Self::of(Tone::Plain, text)
    }
}

impl Tone {
    fn style(self) -> Style {
        let plain = Style::new();
        match self {
            Self::Plain => plain,
            Self::Strong => plain.bold(),
            Self::Faint => plain.dim(),
            Self::Accent => plain.cyan(),
            Self::Good => plain.green(),
            Self::Busy => plain.yellow(),
            Self::Bad => plain.red(),
        }
    }
}

/// The controls, and the marks that break lines or turn the direction of the text after them.
pub(super) fn drives_terminals(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// What is no text, or could drive a terminal, becomes `\xNN`, as a shell's `$'...'` reads it.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if drives_terminals(character) {
                _ = write!(text, "{}", character.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii());
            } else {
                text.push(character);
            }
        }
        _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_can_drive_the_terminal() {
        let line = Line::from("a\x1b]0;title\x07\r\n\u{9b}\u{202e}商品");
        assert_eq!(line.paint(true), r"a\x1b]0;title\x07\r\n\xc2\x9b\xe2\x80\xae商品");
        assert_eq!(printable(b"id:\xff\x00"), r"id:\xff\x00");
    }

    #[test]
    fn colour_is_added_only_when_asked_for() {
        let line = Line::of(Tone::Good, "Ready").and(Tone::Plain, " now");
        assert_eq!([line.paint(false), line.paint(true)], ["Ready now", "\x1b[32mReady\x1b[0m now"]);
    }
}
