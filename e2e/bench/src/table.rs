//! Markdown tables of figures, each row judged against its target.

use std::fmt;

use crate::contender::Product;
use crate::rounds::Samples;

/// What Epsilon's figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
    AtLeastTimesValkey(f64),
    AtMostTimesValkey(f64),
    /// Times the figure in the column of that name.
    AtLeastTimes(f64, &'static str),
}

/// A target taken apart.
struct Limit {
    is_floor: bool,
    number: f64,
    /// The column that `number` multiplies.
    yardstick: Option<&'static str>,
}

impl Target {
    fn limit(self) -> Option<Limit> {
        let (is_floor, number, yardstick) = match self {
            Self::None => return None,
            Self::AtLeast(number) => (true, number, None),
            Self::AtMost(number) => (false, number, None),
            Self::AtLeastTimesValkey(number) => (true, number, Some(Product::Valkey.name())),
            Self::AtMostTimesValkey(number) => (false, number, Some(Product::Valkey.name())),
            Self::AtLeastTimes(number, column) => (true, number, Some(column)),
        };
        Some(Limit { is_floor, number, yardstick })
    }
}

pub struct Table {
    pub title: String,
    caption: Option<String>,
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// The name of its chart's file.
    pub chart: Option<&'static str>,
}

pub struct Row {
    pub label: String,
    pub figures: Vec<Samples>,
    target: Target,
}

impl Table {
    /// Targets are judged by the columns that are named exactly as Epsilon and Valkey are.
    pub fn new(title: &str, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            title: title.to_owned(),
            caption: None,
            columns: columns.into_iter().map(Into::into).collect(),
            rows: Vec::new(),
            chart: None,
        }
    }

    pub fn charted(self, name: &'static str) -> Self {
        Self { chart: Some(name), ..self }
    }

    pub fn caption(&mut self, caption: String) {
        self.caption = Some(caption);
    }

    /// `figures` has one for each column.
    pub fn row(&mut self, label: impl Into<String>, figures: Vec<Samples>, target: Target) {
        assert_eq!(figures.len(), self.columns.len());
        self.rows.push(Row { label: label.into(), figures, target });
    }

    /// The figure at which the row just meets its target.
    pub fn bound(&self, row: &Row) -> Option<f64> {
        let limit = row.target.limit()?;
        Some(limit.number * limit.yardstick.map_or(Some(1.0), |column| self.median(row, column))?)
    }

    fn median(&self, row: &Row, column: &str) -> Option<f64> {
        self.columns.iter().position(|name| name == column).map(|column| row.figures[column].median())
    }

    fn verdict(&self, row: &Row) -> String {
        let Some(Limit { is_floor, number, yardstick }) = row.target.limit() else { return String::new() };
        let sign = if is_floor { '≥' } else { '≤' };
        let target =
            yardstick.map_or_else(|| format!("{sign} {number}"), |column| format!("{sign} {number:.1} × {column}"));
        let Some((own, bound)) = self.median(row, Product::Epsilon.name()).zip(self.bound(row)) else { return target };
        let is_met = if is_floor { own >= bound } else { own <= bound };
        let outcome = if is_met { "met" } else { "**missed**" };
        let ratio = yardstick.map(|_| format!(", {:.2} ×", own / bound * number)).unwrap_or_default();
        format!("{target}: {outcome}{ratio}")
    }
}

/// Without its title.
impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.caption.iter().try_for_each(|caption| writeln!(formatter, "{caption}\n"))?;
        writeln!(formatter, "| | {} | target |", self.columns.join(" | "))?;
        write!(formatter, "|---|{}---|", "--:|".repeat(self.columns.len()))?;
        for row in &self.rows {
            let cells: Vec<_> = row.figures.iter().map(cell).collect();
            write!(formatter, "\n| {} | {} | {} |", row.label, cells.join(" | "), self.verdict(row))?;
        }
        Ok(())
    }
}

fn cell(samples: &Samples) -> String {
    let spread = samples.spread_percent().map(|percent| format!(" ±{percent:.0}%")).unwrap_or_default();
    format!("{}{spread}", abbreviate(samples.median()))
}

/// To about three digits.
pub fn abbreviate(figure: f64) -> String {
    let (figure, suffix) = match figure {
        _ if figure.is_nan() => return "failed".to_owned(),
        1e6.. => (figure / 1e6, "M"),
        1e4.. => (figure / 1e3, "k"),
        _ => (figure, ""),
    };
    let decimals = [10.0, 100.0].into_iter().filter(|&limit| figure.abs() < limit).count();
    format!("{figure:.decimals$}{suffix}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_says_whether_epsilon_met_its_target() {
        let mut table = Table::new("Title", ["Epsilon", "Valkey"]);
        let figures = |own, valkey| vec![Samples::single(own), Samples::single(valkey)];
        table.row("fast", figures(2_500_000.0, 1e6), Target::AtLeastTimesValkey(2.0));
        table.row("slow", figures(99_000.0, 100_000.0), Target::AtLeastTimesValkey(1.0));
        table.row("late", figures(1.5, 1.0), Target::AtMostTimesValkey(1.0));
        table.row("small", figures(150.2, 218.0), Target::AtMost(160.0));
        table.row("share", figures(65.0, 80.0), Target::AtLeast(70.0));
        table.row("half", figures(3.0, 5.0), Target::AtLeastTimes(0.5, "Valkey"));
        let expected = "| | Epsilon | Valkey | target |\n\
            |---|--:|--:|---|\n\
            | fast | 2.50M | 1.00M | ≥ 2.0 × Valkey: met, 2.50 × |\n\
            | slow | 99.0k | 100k | ≥ 1.0 × Valkey: **missed**, 0.99 × |\n\
            | late | 1.50 | 1.00 | ≤ 1.0 × Valkey: **missed**, 1.50 × |\n\
            | small | 150 | 218 | ≤ 160: met |\n\
            | share | 65.0 | 80.0 | ≥ 70: **missed** |\n\
            | half | 3.00 | 5.00 | ≥ 0.5 × Valkey: met, 0.60 × |";
        assert_eq!(table.to_string(), expected);
    }

    #[test]
    fn a_peer_that_failed_says_so_in_its_cell_and_the_row_is_still_judged() {
        let mut table = Table::new("Title", ["Epsilon", "memcached"]);
        table.row("small", [1.0, crate::rounds::FAILED].map(Samples::single).into(), Target::AtMost(160.0));
        assert!(table.to_string().ends_with("| small | 1.00 | failed | ≤ 160: met |"));
    }

    #[test]
    fn without_epsilon_nothing_is_judged() {
        let mut table = Table::new("Title", ["Valkey"]);
        table.row("small", vec![Samples::single(1.0)], Target::AtMost(160.0));
        assert!(table.to_string().ends_with("| small | 1.00 | ≤ 160 |"));
    }
}
