//! A node with no operator. It gives itself a map, and takes its policies, users and sources of events from files.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use epsilon_control::message::{Password, Settings};
use epsilon_control::{Assignment, Member, MemberState, PartitionMap};
use epsilon_crds::manifest::{self, Checked};

use crate::node::Node;

/// Reading the files again also notices what a watch would miss, such as a ConfigMap's swapped link.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

pub fn start(node: &Arc<Node>, paths: Vec<PathBuf>, password: Option<String>) -> Result<()> {
    let password = password.map(Password);
    // A pipe can be read only once, and a reload without it would lift its policies.
    let reloadable = !paths.is_empty() && paths.iter().all(|path| path.is_file() || path.is_dir());
    let fingerprint = reloadable.then(|| manifest::fingerprint(&paths));
    apply(node, password.as_ref(), &paths)?;
    // Whatever its disk holds is the only copy, and so the newest.
    let assignment = Assignment {
        revision: 1,
        started: 1,
        term: 1,
        primary: Some(node.id),
        restored: true,
        ..Assignment::default()
    };
    node.apply_map(Arc::new(PartitionMap {
        epoch: 1,
        members: vec![Member { id: node.id, address: node.addresses.plain, state: MemberState::Ready }],
        partitions: vec![assignment; node.layout.partitioning.count().into()],
    }));
    if let Some(fingerprint) = fingerprint {
        let node = node.clone();
        std::thread::Builder::new()
            .name("policies".to_owned())
            .spawn(move || reload(&node, password.as_ref(), &paths, fingerprint))?;
    } else if !paths.is_empty() {
        tracing::warn!("policies will not be reloaded, since one --policy is neither a file nor a directory");
    }
    Ok(())
}

/// Files are taken only once they have stood still for a while, so that one caught half-written, which may well be
/// valid, does not lift a policy for a moment.
fn reload(node: &Node, password: Option<&Password>, paths: &[PathBuf], mut applied: u64) {
    let mut seen = applied;
    loop {
        std::thread::sleep(if seen == applied { RELOAD_INTERVAL } else { RELOAD_INTERVAL / 4 });
        let fingerprint = manifest::fingerprint(paths);
        if std::mem::replace(&mut seen, fingerprint) == fingerprint && fingerprint != applied {
            applied = fingerprint;
            if let Err(error) = apply(node, password, paths) {
                tracing::error!(%error, "keeping the earlier policies");
            }
        }
    }
}

fn apply(node: &Node, password: Option<&Password>, paths: &[PathBuf]) -> Result<()> {
    let Checked { findings, policies, settings, .. } = manifest::load(paths);
    if !findings.is_empty() {
        bail!("{}", findings.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    }
    let count = policies.len();
    // An empty file is what a failed export leaves, while a directory may be waiting for its first.
    if count == 0 && settings == Settings::default() && !paths.is_empty() && !paths.iter().any(|path| path.is_dir()) {
        bail!("found no CachePolicy in {paths:?}; to run with none, leave --policy out or name a directory");
    }
    if password.is_none() && !settings.users.is_empty() {
        tracing::warn!(
            "the node has users but no password of its own, so a client that does not log in may do anything"
        );
    }
    node.apply_settings(Arc::new(Settings { policies, password: password.cloned(), ..settings }))?;
    if count == 0 && !paths.is_empty() {
        tracing::warn!(?paths, "found no CachePolicy, so none is enforced");
    } else {
        tracing::info!(policies = count, "policies loaded");
    }
    Ok(())
}
