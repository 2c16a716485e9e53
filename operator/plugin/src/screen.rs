//! Printing. Keys, messages and names come from elsewhere, so nothing reaches the terminal unescaped.

pub mod figures;
mod line;
mod table;

use std::fmt::{self, Write as _};
use std::io::{self, Write as _};

use anyhow::Result;
use console::Term;
use serde::Serialize;

pub use self::line::{Line, Tone, printable};
pub use self::table::Table;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// What a command has to show. Its fields are its JSON.
pub trait View: Serialize {
    fn lines(&self) -> Vec<Line>;
}

/// Whoever read the output has had enough, as `head` does.
#[derive(Debug)]
pub struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the output was closed")
    }
}

pub struct Screen {
    format: Format,
    terminal: Term,
    /// The frame of a live view that is on show.
    frame: String,
}

impl Screen {
    pub fn new(format: Format) -> Self {
        Self { format, terminal: Term::stdout(), frame: String::new() }
    }

    /// Whether a frame takes the place of the one before it.
    pub fn redraws(&self) -> bool {
        self.format == Format::Text && self.terminal.is_term() && !console::is_dumb()
    }

    /// Prints a result, in place of any frame that has shown the progress towards it.
    pub fn show(&mut self, view: &impl View) -> Result<()> {
        let text = match self.format {
            Format::Json => harmless_json(&serde_json::to_string_pretty(view)?),
            Format::Text => self.painted(&view.lines(), usize::MAX),
        };
        self.replace_frame(text)?;
        self.frame.clear();
        Ok(())
    }

    /// Prints a frame of a live view, unless it is the same as the last. As JSON, a frame is one line.
    pub fn show_frame(&mut self, view: &impl View) -> Result<()> {
        let frame = match self.format {
            Format::Json => harmless_json(&serde_json::to_string(view)?),
            Format::Text if self.redraws() => {
                // A line that wrapped or scrolled away could not be drawn over.
                let (rows, columns) = self.terminal.size();
                let mut lines = view.lines();
                lines.truncate(usize::from(rows).saturating_sub(1));
                self.painted(&lines, columns.into())
            }
            Format::Text => self.painted(&view.lines(), usize::MAX) + "\n",
        };
        if frame == self.frame { Ok(()) } else { self.replace_frame(frame) }
    }

    fn replace_frame(&mut self, frame: String) -> Result<()> {
        match self.frame.lines().count() {
            // Up to the old frame's first line, and erase from there on.
            rows @ 1.. if self.redraws() => print(&format!("\x1b[{rows}F\x1b[J{frame}"))?,
            _ => print(&frame)?,
        }
        self.frame = frame;
        Ok(())
    }

    fn painted(&self, lines: &[Line], columns: usize) -> String {
        let in_colour = self.terminal.features().colors_supported();
        lines
            .iter()
            .map(|line| console::truncate_str(&line.paint(in_colour), columns, "…").into_owned() + "\n")
            .collect()
    }
}

/// For text that the program made itself.
pub fn print(text: &str) -> Result<()> {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes()).and_then(|()| output.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => anyhow::Error::msg(Closed),
        _ => error.into(),
    })
}

/// A line for the person and not for the pipe, on standard error.
pub fn remark(line: &Line) {
    _ = writeln!(io::stderr(), "{}", line.paint(Term::stderr().features().colors_supported()));
}

pub fn complain(gravity: &str, error: &anyhow::Error) {
    remark(&Line::of(Tone::Bad, format!("{gravity}: ")).and(Tone::Plain, format!("{error:#}")));
}

/// JSON's own rules leave the controls above U+001F as they are.
fn harmless_json(json: &str) -> String {
    let mut harmless = String::with_capacity(json.len() + 1);
    for character in json.chars().chain(['\n']) {
        if character == '\n' || !line::drives_terminals(character) {
            harmless.push(character);
        } else {
            _ = write!(harmless, "\\u{:04x}", u32::from(character));
        }
    }
    harmless
}

#[cfg(test)]
pub fn plain_text(view: &impl View) -> String {
    view.lines().iter().map(|line| line.paint(false) + "\n").collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_keeps_its_meaning_and_has_no_raw_control() {
        let key = "a\x1b[2J\u{9b}2J\x7f\u{202e}é\n";
        let json = harmless_json(&serde_json::to_string(key).unwrap());
        assert_eq!(json, "\"a\\u001b[2J\\u009b2J\\u007f\\u202eé\\n\"\n");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), key);
    }
}
