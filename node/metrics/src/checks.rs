//! For tests. Each takes a scrape in Prometheus's format, and panics if it is not as it should be.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::{Command, Stdio};
use std::{env, fs};

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/metrics.md");

#[track_caller]
pub fn assert_promtool_passes(scrape: &str) {
    let mut command = Command::new("promtool");
    command.args(["check", "metrics"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = command.spawn().expect("promtool, of Debian's package prometheus");
    // It stops reading at a syntax error, which it then reports.
    _ = promtool.stdin.take().expect("a pipe").write_all(scrape.as_bytes());
    let output = promtool.wait_with_output().expect("its verdict");
    assert!(output.status.success(), "{}\nin\n{scrape}", String::from_utf8_lossy(&output.stderr));
}

/// The manual's table between `<!-- generated: PROGRAM -->` and `<!-- end -->` must list just these metrics.
#[track_caller]
pub fn assert_manual_lists(program: &str, scrape: &str) {
    let (manual, opening) = (fs::read_to_string(MANUAL).expect(MANUAL), format!("<!-- generated: {program} -->\n"));
    let (before, rest) = manual.split_once(&opening).expect("the opening mark");
    let after = &rest[rest.find("<!-- end -->").expect("the closing mark")..];
    let wanted = format!("{before}{opening}\n{}\n{after}", table(scrape));
    if env::var_os("UPDATE_GENERATED").is_some_and(|value| value == "1") {
        fs::write(MANUAL, &wanted).expect(MANUAL);
    } else {
        assert!(manual == wanted, "docs/metrics.md is stale; run make generate");
    }
}

fn table(scrape: &str) -> String {
    let (lines, mut rows) = (scrape.lines().collect::<Vec<_>>(), BTreeMap::new());
    for lines in lines.windows(3) {
        let Some((name, help)) = lines[0].strip_prefix("# HELP ").and_then(|line| line.split_once(' ')) else {
            continue;
        };
        let (kind, pairs) = (lines[1].rsplit(' ').next().unwrap_or_default(), lines[2].split(['{', ',']).skip(1));
        let labels: Vec<_> = pairs.filter_map(|pair| Some(format!("`{}`", pair.split_once("=\"")?.0))).collect();
        rows.insert(name, format!("| `{name}` | {kind} | {} | {help} |\n", labels.join(", ")));
    }
    rows.into_values()
        .fold("| metric | type | labels | meaning |\n|---|---|---|---|\n".to_owned(), |all, row| all + &row)
}
