//! Bringing a policy's values from disk into memory: when the node starts, and for `EPSILON.WARM`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_commands::{CommandError, lookup};
use epsilon_control::warmup::Preparation;
use epsilon_control::{MemberState, PartitionId};
use epsilon_resp::{OwnedRequest, Protocol, Reply, Request, parse_integer};
use epsilon_store::{Store, Warming};
use tokio::time::{Instant, sleep, timeout_at};

use crate::client::Session;
use crate::clock;
use crate::execute::Job;
use crate::node::Node;
use crate::route::Wave;
use crate::route::spread::integer_reply;

const PAUSE: Duration = Duration::from_millis(1);
const PARTITIONS_AT_ONCE: usize = 8;

/// The node is not Ready before this has ended.
pub async fn at_start(node: Arc<Node>) {
    node.await_update(|| node.configuration.load().known && node.state() == Some(MemberState::Ready)).await;
    let (settings, started) = (node.configuration.load().settings.clone(), Instant::now());
    for policy in &settings.policies {
        let Some(Preparation::FromDisk { timeout_ms }) = policy.warmup else { continue };
        match timeout_at(started + Duration::from_millis(timeout_ms), own_copies(&node, &policy.name)).await {
            Ok(values) => tracing::info!(policy = policy.name, values, "warmed from disk"),
            Err(_) => tracing::warn!(policy = policy.name, "not warm yet at the end of warmup.timeout"),
        }
    }
    node.is_warm.store(true, Relaxed);
}

async fn own_copies(node: &Node, policy: &str) -> u64 {
    let mut values = 0;
    for partition in 0..node.layout.partitioning.count() {
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let step =
                node.lock(node.layout.store_of(partition), clock::unix_ms()).store.warm(partition, policy, from, false);
            (values, cursor) = (values + u64::from(step.values), step.next);
            if cursor == Some(from) { sleep(PAUSE).await } else { tokio::task::yield_now().await }
        }
    }
    values
}

/// `EPSILON.WARM policy [DRYRUN]`. Each partition gets the same request with a cursor after it, until it is done.
pub async fn everywhere(request: Request<'_>, session: &Session, reply: &mut Reply) -> Result<(), CommandError> {
    let mode = match request.get(2) {
        Some(mode) if request.len() > 3 || !mode.eq_ignore_ascii_case(b"dryrun") => return Err(CommandError::Syntax),
        mode => mode.unwrap_or_default(),
    };
    let rules = session.node.configuration.load().rules.clone();
    if rules.named(&String::from_utf8_lossy(request.arg(1))).is_none_or(|rule| rule.policy.l3.is_none()) {
        return Err(CommandError::Invalid("there is no policy of that name that has L3"));
    }
    let (mut left, mut values): (Vec<_>, _) =
        ((0..session.node.layout.partitioning.count()).map(|it| (it, 0)).collect(), 0);
    while !left.is_empty() {
        let turn = left.split_off(left.len().saturating_sub(PARTITIONS_AT_ONCE));
        let step = |(_, cursor): &(PartitionId, u32)| {
            OwnedRequest::from_args([request.arg(0), request.arg(1), mode, cursor.to_string().as_bytes()])
        };
        let (requests, mut wave): (Vec<_>, _) = (turn.iter().map(step).collect(), Wave::default());
        for (step, (partition, _)) in requests.iter().zip(&turn) {
            wave.add(Job::new(lookup(step.as_request().arg(0)).expect("a command"), step.as_request(), 0), *partition);
        }
        wave.run(&session.node, session.worker, Protocol::Resp2).await;
        for (answer, (partition, _)) in wave.replies().zip(turn) {
            let Some(packed) = integer_reply(answer) else {
                reply.bytes.extend_from_slice(answer);
                return Ok(());
            };
            values += packed >> 33;
            left.extend((packed >> 32 & 1 == 1).then_some((partition, packed as u32)));
        }
        sleep(PAUSE).await;
    }
    reply.integer(values);
    Ok(())
}

/// One partition's step. Its answer has the values asked for, a bit that says that there is more, and 32 of cursor.
pub fn step(request: Request<'_>, partition: PartitionId, store: &mut Store, reply: &mut Reply) {
    let (policy, is_dry) = (String::from_utf8_lossy(request.arg(1)), request.get(2).is_some_and(|it| !it.is_empty()));
    let cursor = request.get(3).and_then(parse_integer).unwrap_or(0) as u32;
    let Warming { values, next } = store.warm(partition, &policy, cursor, is_dry);
    reply.integer(i64::from(values) << 33 | next.map_or(0, |next| 1 << 32 | i64::from(next)));
}
