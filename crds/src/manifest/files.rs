//! From paths to text.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Finding;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_ENTRIES: usize = 20_000;
const MAX_DIRECTORY_DEPTH: usize = 16;
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// The files that `paths` stand for, each once, with a directory's in the order of their names.
pub(super) fn find(paths: &[impl AsRef<Path>], findings: &mut Vec<Finding>) -> Vec<PathBuf> {
    let mut search = Search { files: Vec::new(), seen: HashSet::new(), entries_left: MAX_ENTRIES };
    for path in paths {
        findings.extend(search.visit(path.as_ref(), 0).err());
    }
    search.files
}

struct Search {
    files: Vec<PathBuf>,
    /// Real paths, so that a link neither loops nor brings a file in twice.
    seen: HashSet<PathBuf>,
    entries_left: usize,
}

impl Search {
    fn visit(&mut self, path: &Path, depth: usize) -> Result<(), Finding> {
        if !self.seen.insert(path.canonicalize().unwrap_or_else(|_| path.to_owned())) {
            return Ok(());
        }
        if !path.is_dir() {
            self.files.push(path.to_owned());
            return Ok(());
        }
        let listing = fs::read_dir(path).and_then(|entries| {
            entries.take(self.entries_left + 1).map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()
        });
        let mut entries = listing.map_err(|error| unreadable(path, &error))?;
        if entries.len() > self.entries_left || depth > MAX_DIRECTORY_DEPTH {
            let limits = format!("{MAX_ENTRIES} entries or {MAX_DIRECTORY_DEPTH} levels of directories");
            return Err(Finding::of(path, format!("the search passed {limits}; name a smaller directory")));
        }
        self.entries_left -= entries.len();
        entries.sort();
        entries.iter().filter(|entry| is_wanted(entry)).try_for_each(|entry| self.visit(entry, depth + 1))
    }
}

/// Hidden entries are editors' files, and the second copy of everything that a mounted ConfigMap keeps in `..data`.
fn is_wanted(entry: &Path) -> bool {
    let name = entry.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_manifest = name
        .rsplit_once('.')
        .is_some_and(|(stem, extension)| EXTENSIONS.contains(&extension) && stem != "kustomization");
    // Opening a pipe could wait for ever, while a broken link deserves a finding.
    !name.starts_with('.') && (entry.is_dir() || is_manifest && (entry.is_file() || !entry.exists()))
}

pub(super) fn read(file: &Path) -> Result<String, Finding> {
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|opened| opened.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(file, &error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Finding::of(file, format!("is larger than {} MiB; split it", MAX_FILE_BYTES >> 20)));
    }
    let text = decode(&bytes).map_err(|readable| {
        let line = readable.matches('\n').count() as u64 + 1;
        Finding::at(file, line, "", "is not text in UTF-8 or UTF-16; save the file as UTF-8".to_owned())
    })?;
    // Files that were joined keep their byte-order marks, each at the start of a line.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

fn unreadable(path: &Path, error: &io::Error) -> Finding {
    Finding::of(path, format!("cannot be read: {error}"))
}

/// The text, or as much of it as comes before the first fault. Like kubectl, this knows UTF-16 by its byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, is_whole) = match bytes {
        [0xff, 0xfe, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => {
            let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (text.to_owned(), text.len() == bytes.len())
        }
    };
    // YAML has no NUL, so one is the sign of UTF-32, of UTF-16 with no mark, or of a file that is not text.
    match text.split_once('\0') {
        Some((readable, _)) => Err(readable.to_owned()),
        None if is_whole => Ok(text),
        None => Err(text),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let is_whole = text.encode_utf16().count() * 2 == bytes.len();
    (text, is_whole)
}
