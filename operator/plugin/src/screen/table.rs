//! Columns that line up.

use super::{Line, Tone};

const GAP: &str = "   ";

pub struct Table {
    right_aligned: Vec<bool>,
    rows: Vec<Vec<Line>>,
}

impl Table {
    /// A heading that starts with `>` is of a column of numbers, which is aligned to the right.
    pub fn new(headings: &[&str]) -> Self {
        let top = headings.iter().map(|heading| Line::of(Tone::Faint, heading.trim_start_matches('>'))).collect();
        Self { right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(), rows: vec![top] }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = Line>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// A column with nothing under its heading is left out.
    pub fn lines(self) -> Vec<Line> {
        let mut lines = vec![Line::default(); self.rows.len()];
        for (column, &right_aligned) in self.right_aligned.iter().enumerate() {
            let cells: Vec<_> = self.rows.iter().map(|row| row.get(column).cloned().unwrap_or_default()).collect();
            if cells[1..].iter().all(|cell| cell.columns() == 0) {
                continue;
            }
            let width = cells.iter().map(Line::columns).max().unwrap_or_default();
            for (line, cell) in lines.iter_mut().zip(cells) {
                let padding = Line::from(" ".repeat(width - cell.columns()));
                let cell = if right_aligned { padding.then(cell) } else { cell.then(padding) };
                *line = std::mem::take(line).then(cell).and(Tone::Plain, GAP);
            }
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_what_is_seen_and_empty_ones_go() {
        let mut table = Table::new(&["KEY", "ZONE", ">READS"]);
        table.row(["商品", "", "7"].map(Line::from));
        table.row(["a\x1b", "", "1200"].map(Line::from));
        let lines: Vec<_> = table.lines().iter().map(|line| line.paint(false)).collect();
        assert_eq!(lines, ["KEY     READS", "商品        7", r"a\x1b    1200"]);
    }
}
