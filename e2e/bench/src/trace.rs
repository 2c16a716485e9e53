//! Recorded traffic: reading it, and playing it to a server as an application with a look-aside cache would.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use redis::{Connection, Value};

use crate::protocol::{key, value};

/// Reads sent at a time. A miss is filled at most this many reads late.
const WINDOW: usize = 32;

pub struct Trace {
    pub name: String,
    /// Keys are numbered from 0 in order of first use.
    pub requests: Vec<usize>,
    pub distinct_keys: usize,
}

/// The traces in `folder`, by name.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(folder).with_context(|| format!("cannot read the folder {}", folder.display()))?;
    let mut paths = files.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| name(path).is_some());
    paths.sort();
    ensure!(!paths.is_empty(), "{} holds no trace: none of its files ends in .txt or .txt.xz", folder.display());
    Ok(paths)
}

fn name(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()?.trim_end_matches(".xz").strip_suffix(".txt")
}

impl Trace {
    pub fn read(path: &Path, max_requests: usize) -> Result<Self> {
        let text = if path.extension().is_some_and(|extension| extension == "xz") {
            let output = Command::new("xz").args(["-dc", "--"]).arg(path).output().context("cannot run xz")?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            output.stdout
        } else {
            fs::read(path).with_context(|| format!("cannot read {}", path.display()))?
        };
        let mut numbers = HashMap::new();
        let lines = text.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).take(max_requests);
        let number = |line| {
            let unused = numbers.len();
            *numbers.entry(line).or_insert(unused)
        };
        let requests: Vec<_> = lines.map(number).collect();
        ensure!(!requests.is_empty(), "{} is empty, but should hold one key a line", path.display());
        Ok(Self { name: name(path).unwrap_or_default().to_owned(), requests, distinct_keys: numbers.len() })
    }

    /// Reads each key, and writes it if it is missing. Returns the percentage of misses.
    pub fn replay(&self, client: &mut Connection, value_bytes: usize) -> Result<f64> {
        let mut upcoming = self.requests.iter().map(|&number| number as u64);
        let (mut writes, mut reads) = (Vec::new(), Vec::new());
        let mut misses = 0;
        loop {
            reads.extend(upcoming.by_ref().take(WINDOW - reads.len()));
            if reads.is_empty() && writes.is_empty() {
                return Ok(self.percent(misses));
            }
            let mut pipeline = redis::pipe();
            for number in writes.drain(..) {
                pipeline.cmd("SET").arg(&key(number)).arg(value(number, value_bytes)).ignore();
            }
            for &number in &reads {
                pipeline.cmd("GET").arg(&key(number));
            }
            let replies: Vec<Value> = pipeline.query(client)?;
            for (number, reply) in std::mem::take(&mut reads).into_iter().zip(replies) {
                match reply {
                    // Without the window its write would have come first, so it is asked again after that.
                    Value::Nil if writes.contains(&number) => reads.push(number),
                    Value::Nil => writes.push(number),
                    reply => ensure!(
                        matches!(&reply, Value::BulkString(bytes) if bytes == value(number, value_bytes)),
                        "GET {} gave the wrong value {reply:?}",
                        key(number).escape_ascii(),
                    ),
                }
            }
            misses += writes.len();
        }
    }

    pub fn percent(&self, requests: usize) -> f64 {
        100.0 * requests as f64 / self.requests.len() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gives_its_traces_with_keys_numbered_by_first_use() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("README.md"), "not a trace").unwrap();
        assert!(list(folder.path()).is_err());

        fs::write(folder.path().join("shop.txt"), "b\na\nb\nc\nd\n").unwrap();
        let [path] = &list(folder.path()).unwrap()[..] else { panic!("one trace was expected") };
        let trace = Trace::read(path, 4).unwrap();
        assert_eq!((trace.name.as_str(), trace.requests, trace.distinct_keys), ("shop", vec![0, 1, 0, 2], 3));
    }
}
