//! The user's keys: a directory, such as a mounted Secret, with a file for each key id and one that names the current.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::cipher::{KEY_BYTES, Key};

const CURRENT: &str = "current";
/// Longer than any key or file name.
const MAX_FILE_BYTES: u64 = 1024;

pub struct Keyring {
    keys: BTreeMap<String, Key>,
    current: String,
}

/// No message holds anything that could be a key.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read {path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("key {0:?} must be 32 bytes: raw, as 64 hex digits, or in Base64")]
    Malformed(String),
    #[error("{0} holds no key; it needs a file for each key, named by the key's id")]
    Empty(PathBuf),
    #[error("the file \"current\" must hold the id of the key to encrypt with, one of {0:?}")]
    NoCurrent(Vec<String>),
    #[error("the volume is encrypted with key {0:?}, but no keys were given; nothing was changed")]
    NoneGiven(String),
    #[error("the volume is encrypted with key {id:?}, which is not among {given:?}; nothing was changed")]
    Missing { id: String, given: Vec<String> },
    #[error(
        "key {0:?} is not the key that the volume was encrypted with under that id; put that one back, and give a new \
         key a new id; nothing was changed"
    )]
    Wrong(String),
}

impl Keyring {
    pub fn load(directory: &Path) -> Result<Self, KeyError> {
        let failed = |path: &Path, source| KeyError::Io { path: path.to_owned(), source };
        let (mut keys, mut named) = (BTreeMap::new(), None);
        for entry in fs::read_dir(directory).map_err(|error| failed(directory, error))? {
            let entry = entry.map_err(|error| failed(directory, error))?;
            let (id, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
            // The kubelet keeps a Secret's versions under names that start with dots.
            if id.starts_with('.') || path.is_dir() {
                continue;
            }
            let mut content = Vec::new();
            let read = File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut content));
            read.map_err(|error| failed(&path, error))?;
            if id == CURRENT {
                named = Some(String::from_utf8_lossy(content.trim_ascii()).into_owned());
            } else {
                let key = parse(&content).ok_or_else(|| KeyError::Malformed(id.clone()))?;
                keys.insert(id, key);
            }
        }
        let first = keys.keys().next().ok_or_else(|| KeyError::Empty(directory.to_owned()))?;
        match named.or_else(|| (keys.len() == 1).then(|| first.clone())) {
            Some(current) if keys.contains_key(&current) => Ok(Self { keys, current }),
            _ => Err(KeyError::NoCurrent(keys.into_keys().collect())),
        }
    }

    pub(crate) fn current(&self) -> (&str, &Key) {
        (&self.current, &self.keys[&self.current])
    }

    pub(crate) fn get(&self, id: &str) -> Result<&Key, KeyError> {
        let missing = || KeyError::Missing { id: id.to_owned(), given: self.keys.keys().cloned().collect() };
        self.keys.get(id).ok_or_else(missing)
    }
}

fn parse(content: &[u8]) -> Option<Key> {
    // A raw key may itself end in a byte that looks like white space, so it is not trimmed.
    if let Some((&raw, b"" | b"\n" | b"\r\n")) = content.split_first_chunk::<KEY_BYTES>() {
        return Some(raw);
    }
    let text = content.trim_ascii();
    let bytes = if text.len() == 2 * KEY_BYTES {
        let digit = |byte: u8| char::from(byte).to_digit(16);
        text.chunks(2).map(|pair| Some((digit(pair[0])? * 16 + digit(pair[1])?) as u8)).collect::<Option<_>>()?
    } else {
        STANDARD_NO_PAD.decode(text.strip_suffix(b"=").unwrap_or(text)).ok()?
    };
    bytes.try_into().ok()
}
