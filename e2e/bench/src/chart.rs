//! A table as an SVG picture: a small panel of bars for each row, with its own scale and a dashed line at its target.
//!
//! It has no background, and its colours are middle tones that read on white and on black.

use std::fmt;

use crate::contender::Product;
use crate::table::{Row, Table, abbreviate};

const TEXT_COLOUR: &str = "#747d88";
const OWN_COLOUR: &str = "#2f81f7";
const PEER_COLOUR: &str = "#9aa4af";
const TARGET_COLOUR: &str = "#d9730d";

/// Lengths are in pixels.
const MAX_WIDTH: usize = 900;
/// Of a chart with one or two panels, and of any other.
const BAR_WIDTHS: [usize; 2] = [240, 120];
/// After the longest bar, for its figure and a gap.
const FIGURE_WIDTH: usize = 56;
const LINE_HEIGHT: usize = 16;
const BAR_HEIGHT: usize = 11;
/// No font that is likely to be chosen is wider on average.
const LETTER_WIDTH: f64 = 7.0;

pub struct Chart<'a>(pub &'a Table);

impl fmt::Display for Chart<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Table { title, columns, rows, .. } = self.0;
        let longest_name = columns.iter().map(|name| plain(name).chars().count()).max().unwrap_or(0);
        let name_width = ((longest_name + 1) as f64 * LETTER_WIDTH) as usize;
        let panel_width = name_width + self.bar_width() + FIGURE_WIDTH;
        let fitting = (MAX_WIDTH / panel_width).max(1);
        let down = rows.len().div_ceil(fitting).max(1);
        let across = rows.len().div_ceil(down).max(1);
        let letters = (panel_width as f64 / LETTER_WIDTH) as usize - 3;
        let headings: Vec<_> = rows.iter().map(|row| wrap(&plain(&row.label), letters)).collect();
        let heading_height = headings.iter().map(Vec::len).max().unwrap_or(0) * LINE_HEIGHT;
        let panel_height = heading_height + (columns.len() + 1) * LINE_HEIGHT;

        let (width, height) = (across * panel_width, down * panel_height);
        writeln!(
            formatter,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="{TEXT_COLOUR}">"#
        )?;
        writeln!(formatter, "<title>{}</title>", escape(&plain(title)))?;
        for (index, (row, heading)) in rows.iter().zip(headings).enumerate() {
            let (left, top) = (index % across * panel_width, index / across * panel_height);
            for (line, text) in (1..).zip(heading) {
                let base = top + line * LINE_HEIGHT - 3;
                writeln!(formatter, r#"<text x="{left}" y="{base}" font-weight="bold">{}</text>"#, escape(&text))?;
            }
            self.draw_bars(formatter, row, left + name_width, top + heading_height + 4)?;
        }
        writeln!(formatter, "</svg>")
    }
}

impl Chart<'_> {
    fn bar_width(&self) -> usize {
        BAR_WIDTHS[usize::from(self.0.rows.len() > 2)]
    }

    fn draw_bars(&self, formatter: &mut fmt::Formatter<'_>, row: &Row, left: usize, top: usize) -> fmt::Result {
        let figures: Vec<_> = row.figures.iter().map(|samples| samples.median()).collect();
        let bound = self.0.bound(row);
        let most = figures.iter().copied().chain(bound).fold(f64::MIN_POSITIVE, f64::max);
        let length = |figure: f64| (figure.max(0.0) / most * self.bar_width() as f64).round() as usize;
        for (line, (name, &figure)) in self.0.columns.iter().zip(&figures).enumerate() {
            let colour = if name.starts_with(Product::Epsilon.name()) { OWN_COLOUR } else { PEER_COLOUR };
            let (top, name) = (top + line * LINE_HEIGHT, escape(&plain(name)));
            let (base, name_end, figure_start) = (top + BAR_HEIGHT - 1, left - 6, left + self.bar_width() + 6);
            writeln!(
                formatter,
                r#"<text x="{name_end}" y="{base}" text-anchor="end">{name}</text><rect x="{left}" y="{top}" width="{}" height="{BAR_HEIGHT}" fill="{colour}"/><text x="{figure_start}" y="{base}">{}</text>"#,
                length(figure),
                abbreviate(figure),
            )?;
        }
        let Some(bound) = bound else { return Ok(()) };
        writeln!(
            formatter,
            r#"<path d="M{} {}v{}" stroke="{TARGET_COLOUR}" stroke-width="2" stroke-dasharray="3 2"/>"#,
            left + length(bound),
            top - 3,
            figures.len() * LINE_HEIGHT + 1,
        )
    }
}

fn plain(markdown: &str) -> String {
    markdown.replace('`', "")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

fn wrap(text: &str, letters: usize) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in text.split(' ') {
        match lines.last_mut().filter(|line| line.len() + word.len() < letters) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rounds::{FAILED, Samples};
    use crate::table::Target;

    #[test]
    fn bars_and_the_target_share_a_scale_and_a_failed_peer_has_no_bar() {
        let mut table = Table::new("R&D", ["Epsilon", "Valkey", "Redis"]);
        table.row("`GET`", [3.0, 2.0, FAILED].map(Samples::single).into(), Target::AtLeastTimesValkey(2.0));
        let picture = Chart(&table).to_string();
        let bars = picture.split("<rect ").skip(1).filter_map(|bar| bar.split('"').nth(5));
        assert!(bars.eq(["180", "120", "0"]), "{picture}");
        for part in ["<title>R&amp;D</title>", ">GET</text>", ">failed</text>", r#"x="56" y="20""#, "M296 "] {
            assert!(picture.contains(part), "{part} is not in {picture}");
        }
    }
}
