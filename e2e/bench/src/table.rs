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
}

pub struct Table {
    title: String,
    caption: Option<String>,
    columns: Vec<String>,
    rows: Vec<Row>,
}

struct Row {
    label: String,
    figures: Vec<Samples>,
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
        }
    }

    pub fn caption(&mut self, caption: String) {
        self.caption = Some(caption);
    }

    /// `figures` has one for each column.
    pub fn row(&mut self, label: impl Into<String>, figures: Vec<Samples>, target: Target) {
        assert_eq!(figures.len(), self.columns.len());
        self.rows.push(Row { label: label.into(), figures, target });
    }

    fn verdict(&self, row: &Row) -> String {
        let median = |product: Product| {
            self.columns.iter().position(|column| column == product.name()).map(|column| row.figures[column].median())
        };
        let own = median(Product::Epsilon);
        let times = own.zip(median(Product::Valkey)).map(|(own, valkey)| own / valkey);
        let (target, met, ratio) = match row.target {
            Target::None => return String::new(),
            Target::AtLeast(bound) => (format!("≥ {bound}"), own.map(|own| own >= bound), None),
            Target::AtMost(bound) => (format!("≤ {bound}"), own.map(|own| own <= bound), None),
            Target::AtLeastTimesValkey(bound) => {
                (format!("≥ {bound:.1} × Valkey"), times.map(|times| times >= bound), times)
            }
            Target::AtMostTimesValkey(bound) => {
                (format!("≤ {bound:.1} × Valkey"), times.map(|times| times <= bound), times)
            }
        };
        let outcome = met.map_or("", |met| if met { ": met" } else { ": **missed**" });
        format!("{target}{outcome}{}", ratio.map(|ratio| format!(", {ratio:.2} ×")).unwrap_or_default())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "### {}\n", self.title)?;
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
    if samples.has_failed() {
        return "failed".to_owned();
    }
    let spread = samples.spread_percent().map(|percent| format!(" ±{percent:.0}%")).unwrap_or_default();
    let (figure, suffix) = match samples.median() {
        figure @ 1e6.. => (figure / 1e6, "M"),
        figure @ 1e4.. => (figure / 1e3, "k"),
        figure => (figure, ""),
    };
    let decimals = [10.0, 100.0].into_iter().filter(|&limit| figure.abs() < limit).count();
    format!("{figure:.decimals$}{suffix}{spread}")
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
        let expected = "### Title\n\n\
            | | Epsilon | Valkey | target |\n\
            |---|--:|--:|---|\n\
            | fast | 2.50M | 1.00M | ≥ 2.0 × Valkey: met, 2.50 × |\n\
            | slow | 99.0k | 100k | ≥ 1.0 × Valkey: **missed**, 0.99 × |\n\
            | late | 1.50 | 1.00 | ≤ 1.0 × Valkey: **missed**, 1.50 × |\n\
            | small | 150 | 218 | ≤ 160: met |\n\
            | share | 65.0 | 80.0 | ≥ 70: **missed** |";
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
