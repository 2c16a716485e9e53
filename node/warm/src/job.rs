//! One run's plan, with what the plan may not hold.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use epsilon_control::message::Password;
use epsilon_control::warmup::Plan;

use crate::failure::Failure;
use crate::server::Server;

/// Of a table or a list of keys.
pub const MAX_FILE_BYTES: usize = 16 << 20;

pub struct Job {
    pub plan: Plan,
    pub input: Input,
    pub cache: Server,
}

#[derive(Default)]
pub struct Input {
    /// The plan's file, if it came with the manifests and is not mounted.
    pub content: Option<Vec<u8>>,
    /// At a Redis source.
    pub username: Option<String>,
    pub password: Option<Password>,
}

impl Input {
    pub fn file(self, path: &Path) -> Result<Vec<u8>, Failure> {
        let mut bytes = Vec::new();
        match self.content {
            Some(content) => bytes = content,
            None => {
                let read =
                    File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
                read.map_err(|error| Failure::Lasting(format!("{}: {error}", path.display())))?;
            }
        }
        if bytes.len() > MAX_FILE_BYTES {
            return Err(Failure::Lasting(format!(
                "{} is too large: the limit is {MAX_FILE_BYTES} bytes",
                path.display()
            )));
        }
        Ok(bytes)
    }
}
