//! A Markdown page that has a place for each benchmark's results. The text around those places is left as it is.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::chart::Chart;
use crate::table::Table;

/// Beside the page.
const CHARTS_FOLDER: &str = "charts";
const END_MARK: &str = "<!-- end -->";

pub struct Page(PathBuf);

impl Page {
    pub fn open(path: PathBuf) -> Result<Self> {
        let page = Self(path);
        page.read().map(|_| page)
    }

    pub fn has_place(&self, name: &str) -> Result<bool> {
        Ok(splice(&self.read()?, name, "").is_some())
    }

    /// The page's headings stand in for the title of a place's only table.
    pub fn save(&self, name: &str, warning: Option<&str>, tables: &[Table]) -> Result<()> {
        let mut parts: Vec<_> = warning.into_iter().map(str::to_owned).collect();
        for table in tables {
            parts.extend((tables.len() > 1).then(|| format!("{}:", table.title)));
            parts.push(table.to_string());
            if let Some(chart) = table.chart {
                let file = format!("{CHARTS_FOLDER}/{chart}.svg");
                let path = self.0.with_file_name(&file);
                fs::create_dir_all(self.0.with_file_name(CHARTS_FOLDER))
                    .and_then(|()| fs::write(&path, Chart(table).to_string()))
                    .with_context(|| format!("cannot write {}", path.display()))?;
                parts.push(format!("![{}]({file})", table.title));
            }
        }
        self.fill(name, &parts.join("\n\n"))
    }

    pub fn fill(&self, name: &str, content: &str) -> Result<()> {
        let text = splice(&self.read()?, name, content)
            .with_context(|| format!("{} lacks the lines {} and {END_MARK}", self.0.display(), start_mark(name)))?;
        fs::write(&self.0, text).with_context(|| format!("cannot write {}", self.0.display()))
    }

    fn read(&self) -> Result<String> {
        fs::read_to_string(&self.0).with_context(|| format!("cannot read the page {}", self.0.display()))
    }
}

fn start_mark(name: &str) -> String {
    format!("<!-- bench: {name} -->")
}

fn splice(text: &str, name: &str, content: &str) -> Option<String> {
    let start_mark = start_mark(name);
    let (before, rest) = text.split_once(&start_mark)?;
    let (_, after) = rest.split_once(END_MARK).filter(|(old, _)| !old.contains("<!--"))?;
    Some(format!("{before}{start_mark}\n\n{content}\n\n{END_MARK}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_place_changes_and_one_with_no_end_is_refused() {
        let text = "a\n<!-- bench: open -->\nb\n<!-- bench: idle -->\nold\n<!-- end -->\nc\n<!-- end -->";
        let expected = "a\n<!-- bench: open -->\nb\n<!-- bench: idle -->\n\nnew\n\n<!-- end -->\nc\n<!-- end -->";
        assert_eq!(splice(text, "idle", "new").as_deref(), Some(expected));
        assert_eq!([splice(text, "open", "new"), splice(text, "absent", "new")], [None, None]);
    }
}
