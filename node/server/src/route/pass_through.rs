//! The last step of degrading: a read that the cache cannot answer goes from the client's node straight to the origin.
//! Nothing is stored, and only the origin's rate cap and breaker stand between many such reads and the origin.

use std::sync::Arc;

use epsilon_commands::{Action, CacheCommand, Flags};
use epsilon_origin::Fetched;
use epsilon_resp::{Protocol, Reply};
use tokio::sync::oneshot;

use crate::execute::Job;
use crate::node::Node;
use crate::origins::Source;
use crate::reading::{Reach, Reading, Status};

/// Each with its key.
type Sources = Vec<(Arc<Source>, Box<[u8]>)>;

/// `None` unless the job is a read whose every key has an origin. A Sync key has none here: its readers were promised
/// the last write, which the origin may not have.
pub fn sources(node: &Node, job: &Job<'_>) -> Option<Sources> {
    let is_read = job.command.flags.contains(Flags::READS_THROUGH)
        || is_examine(job) && Reach::of(job.request).has(Reach::ORIGIN);
    let rules = &node.configuration.load().rules;
    let source = |key: &[u8]| {
        let rule = Some(rules.rule(rules.classify(job.database, key)));
        let rule = rule.filter(|rule| !rule.is_sync() && rule.accepts_key(key))?;
        Some((node.origins.of(&rule.policy)?, key.into()))
    };
    // Nobody would tell a client that tracks the key of a change.
    let may_pass = is_read && job.asker.reader.is_none();
    may_pass.then(|| job.command.key_positions(job.request).map(|at| source(job.request.arg(at))).collect())?
}

/// The job's whole reply.
pub async fn read(node: &Node, job: Job<'_>, sources: Sources, protocol: Protocol) -> Vec<u8> {
    let (mut reply, max_bytes) = (Reply::new(protocol), node.max_reply_bytes());
    if job.command.spread.is_some() {
        reply.array(sources.len());
    }
    for (source, key) in sources {
        let fetched = match reply.bytes.len() > max_bytes {
            true => Err(epsilon_commands::CommandError::ReplyTooLarge { max_bytes }.to_string()),
            false => fetch(node, source, key).await,
        };
        match fetched {
            Ok(fetched) if is_examine(&job) => describe(fetched, &mut reply),
            Ok(fetched) => reply.bulk_or_null(fetched.as_ref().map(|fetched| &fetched.value[..])),
            Err(error) => {
                reply.bytes.clear();
                reply.error(error);
                break;
            }
        }
    }
    reply.bytes
}

fn is_examine(job: &Job<'_>) -> bool {
    matches!(job.command.action, Action::Cache(CacheCommand::Examine))
}

/// On the main thread, which has the origins' connections.
async fn fetch(node: &Node, source: Arc<Source>, key: Box<[u8]>) -> Result<Option<Fetched>, String> {
    let (sender, receiver) = oneshot::channel();
    node.in_background(async move |node| {
        let fetched = source.fetch(&node, &key, epsilon_origin::Urgency::Waiting).await;
        _ = sender.send(fetched.map_err(|error| source.error(&error)));
    });
    receiver.await.map_err(|_| "TRYAGAIN This node is stopping".to_owned())?
}

fn describe(fetched: Option<Fetched>, reply: &mut Reply) {
    let Some(Fetched { value, content_type, .. }) = fetched else {
        return Reading::miss("not-found").encode(b"", reply);
    };
    Reading { status: Status::Loaded, content_type, ..Reading::miss("bypass") }.encode(&value, reply);
}
