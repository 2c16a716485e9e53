//! The scripts that clients have loaded. Every node has them all, and each thread compiles those that it runs.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use epsilon_scripting::{Digest, Engine, Limits, ScriptError};
use parking_lot::RwLock;

use crate::bus::Message;
use crate::node::Node;

/// The sources may take one part in so many of the node's memory.
const SOURCES_SHARE: usize = 64;
/// And a running script one part in so many.
const RUNNING_SHARE: usize = 16;
const SCRIPT_OVERHEAD_BYTES: usize = 160;

thread_local! {
    pub static ENGINE: RefCell<Engine> = RefCell::default();
}

#[derive(Default)]
pub struct Scripts(RwLock<Library>);

#[derive(Default)]
struct Library {
    /// A script is pinned if it came by `SCRIPT LOAD`. Those that `EVAL` left make room first.
    sources: HashMap<Digest, (Arc<[u8]>, bool)>,
    /// Oldest first: the unpinned, and the pinned.
    queues: [VecDeque<Digest>; 2],
    bytes: usize,
}

/// For a script that starts now. It holds up its node, so it must end well before that looks like a failure.
pub fn limits(node: &Node) -> Limits {
    let configuration = node.configuration.load();
    Limits { deadline: Instant::now() + configuration.lease() / 4, max_bytes: configuration.share_bytes(RUNNING_SHARE) }
}

impl Scripts {
    pub fn get(&self, digest: Digest) -> Option<Arc<[u8]>> {
        self.0.read().sources.get(&digest).map(|(source, _)| source.clone())
    }

    pub fn count(&self) -> usize {
        self.0.read().sources.len()
    }

    /// Gives a script to every node, if it compiles.
    pub async fn load(&self, node: &Node, source: &[u8], pinned: bool) -> Result<Digest, ScriptError> {
        let digest = Digest::of(source);
        if pinned || self.get(digest).is_none() {
            ENGINE.with_borrow_mut(|engine| engine.check(digest, source, limits(node)))?;
            self.insert(node, source, pinned);
            node.bus.broadcast(&Message::Script { source, pinned });
            node.settle_bus().await;
        }
        Ok(digest)
    }

    pub fn insert(&self, node: &Node, source: &[u8], pinned: bool) {
        let (digest, library) = (Digest::of(source), &mut *self.0.write());
        match library.sources.get_mut(&digest) {
            Some((_, was_pinned)) if *was_pinned || !pinned => return,
            Some((_, was_pinned)) => {
                *was_pinned = true;
                library.queues[0].retain(|queued| *queued != digest);
            }
            None => {
                library.bytes += source.len() + SCRIPT_OVERHEAD_BYTES;
                while library.bytes > node.configuration.load().share_bytes(SOURCES_SHARE)
                    && let Some(oldest) = library.queues.iter_mut().find_map(VecDeque::pop_front)
                    && let Some((source, _)) = library.sources.remove(&oldest)
                {
                    library.bytes -= source.len() + SCRIPT_OVERHEAD_BYTES;
                }
                library.sources.insert(digest, (source.into(), pinned));
            }
        }
        library.queues[usize::from(pinned)].push_back(digest);
    }

    pub fn clear(&self) {
        *self.0.write() = Library::default();
    }

    /// All that a new peer must be told.
    pub fn describe(&self, tell: &mut impl FnMut(Message<'_>)) {
        self.0.read().sources.values().for_each(|(source, pinned)| tell(Message::Script { source, pinned: *pinned }));
    }
}
