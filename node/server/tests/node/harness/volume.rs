//! A data directory and a policy file, for one lone node after another.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Node, program};

pub struct Volume(TempDir);

impl Volume {
    pub fn new(manifests: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("policies.yaml"), manifests).unwrap();
        Self(directory)
    }

    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = program();
        command.current_dir(&self.0).args(["serve", "--policy", "policies.yaml", "--data-dir", "."]).args(flags);
        command
    }

    /// Dropping the node kills it with SIGKILL.
    pub fn start(&self, flags: &[&str]) -> Node {
        Node::spawn(&mut self.command(flags))
    }

    /// Where its nodes run, and so what relative paths in their flags start from.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The database's files of one kind.
    pub fn files(&self, extension: &str) -> impl Iterator<Item = PathBuf> {
        let paths = fs::read_dir(self.0.path().join("epsilon-l3/rocksdb")).unwrap().map(|file| file.unwrap().path());
        paths.filter(move |path| path.extension().is_some_and(|found| found == extension))
    }
}
