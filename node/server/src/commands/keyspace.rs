//! The commands that span the keyspace. Each becomes one job for each partition, so a rebalance or a failover in the
//! middle is met like any other. On the cluster port they span the partitions that this node leads, as in Redis.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use epsilon_commands::{CommandError, INTERNAL, ScanOptions, Spread, resolve};
use epsilon_control::PartitionId;
use epsilon_control::slot::slot_of;
use epsilon_replication::Holding;
use epsilon_resp::{OwnedRequest, Reply, Request, parse_integer};

use super::Outcome;
use crate::client::{Port, Session};
use crate::clock;
use crate::execute::{Job, ScanPage, check_flush_mode};
use crate::route::Wave;
use crate::route::spread::{self, integer_reply};

/// How many keys `KEYS` looks at before it lets other clients in.
pub(super) const KEYS_STEP: usize = 4096;
/// While partitions turn out to have too few keys for a page, this many times more are asked at once.
const WINDOW_GROWTH: usize = 8;

/// An error reply from some partition.
pub(super) struct Failed(Vec<u8>);

#[derive(Default)]
pub(super) struct Found {
    count: usize,
    /// As bulk strings.
    keys: Vec<u8>,
}

pub async fn count(job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    // A confined user's keys have to be looked for, so other clients get a turn in between.
    let at_once = if session.account.is_confined() { 4 } else { usize::MAX };
    let mut counts = Vec::new();
    for some in partitions(session).chunks(at_once) {
        if !counts.is_empty() {
            tokio::task::yield_now().await;
        }
        let wave = ask(session, some.iter().map(|&partition| (job, partition)), reply).await;
        counts.extend(wave.replies().map(<[u8]>::to_vec));
    }
    spread::join(Spread::Sum, counts.iter().map(Vec::as_slice), reply);
    Ok(())
}

/// Waits until the in-sync copies of every partition have all that was written so far, and gives the least of their
/// numbers. It gives 0 if it cannot vouch for that, as when a failover may have lost some of the client's writes.
pub async fn wait(request: Request<'_>, session: &mut Session, reply: &mut Reply) -> Outcome {
    parse_integer(request.arg(1)).ok_or(CommandError::NotAnInteger)?;
    let patience = match parse_integer(request.arg(2)).map(u64::try_from) {
        None => return Err(CommandError::Invalid("timeout is not an integer or out of range")),
        Some(Err(_)) => return Err(CommandError::Invalid("timeout is negative")),
        Some(Ok(0)) => Duration::MAX,
        Some(Ok(patience_ms)) => Duration::from_millis(patience_ms),
    };
    let barrier = OwnedRequest::from_args([INTERNAL.wait.name]);
    let job = Job::new(&INTERNAL.wait, barrier.as_request(), 0);
    let jobs = (0..session.node.layout.partitioning.count()).map(|partition| (job, partition));
    let wave = tokio::time::timeout(patience, ask(session, jobs, reply)).await;
    let copies = wave.ok().and_then(|wave| wave.replies().map(integer_reply).min().flatten());
    let failovers = session.node.failovers.load(Relaxed);
    let is_intact = std::mem::replace(&mut session.failovers_seen, failovers) == failovers;
    reply.integer(copies.filter(|_| is_intact).unwrap_or(0));
    Ok(())
}

pub async fn flush(job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    check_flush_mode(job.request)?;
    ask(session, partitions(session).into_iter().map(|partition| (job, partition)), reply)
        .await
        .join(Spread::AllOk, reply);
    Ok(())
}

/// A cursor is a partition, and below that 32 bits for the place within it.
pub async fn scan(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let mut found = Found::default();
    match next_page(session, ScanOptions::parse(request)?, &mut found, reply).await {
        Ok(cursor) => {
            reply.array(2);
            reply.bulk(cursor.to_string().as_bytes());
            found.write(reply);
        }
        Err(failed) => failed.write(reply),
    }
    Ok(())
}

pub async fn keys(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let mut options = ScanOptions { cursor: 0, count: KEYS_STEP, pattern: Some(request.arg(1)), type_name: None };
    let (mut found, max_bytes) = (Found::default(), session.node.configuration.load().max_value_bytes());
    loop {
        match next_page(session, options, &mut found, reply).await {
            _ if found.keys.len() > max_bytes => return Err(CommandError::ReplyTooLarge { max_bytes }),
            Ok(0) => break found.write(reply),
            Ok(cursor) => options.cursor = cursor,
            Err(failed) => break failed.write(reply),
        }
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// Lists up to `limit` of a slot's keys, or counts them all. No index is kept by slot, so this walks its partition.
pub async fn keys_in_slot(slot: u16, limit: Option<usize>, session: &Session, reply: &mut Reply) -> Outcome {
    let (partitioning, max_bytes) =
        (session.node.layout.partitioning, session.node.configuration.load().max_value_bytes());
    let partition = partitions(session).into_iter().find(|&partition| partitioning.slots(partition).contains(&slot));
    let (mut cursor, mut found) = (partition.map(|partition| u64::from(partition) << 32), Found::default());
    let max_count = limit.unwrap_or(usize::MAX);
    while let Some(at) = cursor.filter(|_| found.count < max_count) {
        let (options, mut page) =
            (ScanOptions { cursor: at, count: KEYS_STEP, pattern: None, type_name: None }, Found::default());
        match next_page(session, options, &mut page, reply).await {
            Ok(next) => cursor = (next != 0 && next >> 32 == at >> 32).then_some(next),
            Err(failed) => {
                failed.write(reply);
                return Ok(());
            }
        }
        for (frame, _) in page.frames().filter(|(_, key)| slot_of(key) == slot).take(max_count - found.count) {
            found.count += 1;
            found.keys.extend_from_slice(if limit.is_some() { frame } else { b"" });
        }
        if found.keys.len() > max_bytes {
            return Err(CommandError::ReplyTooLarge { max_bytes });
        }
        tokio::task::yield_now().await;
    }
    if limit.is_some() {
        found.write(reply)
    } else {
        reply.count(found.count)
    }
    Ok(())
}

/// The first key at or after a random place.
pub async fn random_key(session: &Session, reply: &mut Reply) -> Outcome {
    let end = u64::from(session.node.layout.partitioning.count()) << 32;
    let mut options = ScanOptions { cursor: fastrand::u64(1..end), count: 1, pattern: None, type_name: None };
    let (mut found, mut wrapped) = (Found::default(), false);
    while found.count == 0 {
        match next_page(session, options, &mut found, reply).await {
            Ok(0) if std::mem::replace(&mut wrapped, true) => break,
            Ok(cursor) => (options.cursor, options.count) = (cursor, (options.count * WINDOW_GROWTH).min(KEYS_STEP)),
            Err(failed) => {
                failed.write(reply);
                return Ok(());
            }
        }
    }
    reply.bulk_or_null(found.frames().next().map(|(_, key)| key));
    Ok(())
}

/// Looks at about `options.count` keys, and returns the next cursor.
pub(super) async fn next_page(
    session: &Session,
    options: ScanOptions<'_>,
    found: &mut Found,
    reply: &Reply,
) -> Result<u64, Failed> {
    let mut ahead = partitions(session);
    ahead.retain(|&partition| u64::from(partition) >= options.cursor >> 32);
    let (mut ahead, mut window, mut steps_left) = (&ahead[..], 1, options.count);
    while let Some(asked) = ahead.split_off(..window.min(ahead.len())).filter(|asked| !asked.is_empty()) {
        let request = |&partition: &PartitionId| {
            let cursor = if u64::from(partition) == options.cursor >> 32 { options.cursor as u32 } else { 0 };
            page_request(cursor, steps_left, &options)
        };
        let requests: Vec<_> = asked.iter().map(request).collect();
        let jobs = requests.iter().filter_map(|request| {
            let request = request.as_request();
            Some(session.job(resolve(request).ok()?, request))
        });
        let jobs: Vec<_> = jobs.zip(asked.iter().copied()).collect();
        for (page, &partition) in ask(session, jobs.into_iter(), reply).await.replies().zip(asked) {
            if steps_left == 0 {
                return Ok(u64::from(partition) << 32);
            }
            let page = ScanPage::decode(page).ok_or_else(|| Failed(page.to_vec()))?;
            found.count += page.key_count;
            found.keys.extend_from_slice(page.keys);
            steps_left = steps_left.saturating_sub(page.steps);
            if let Some(next) = page.next {
                return Ok(u64::from(partition) << 32 | u64::from(next));
            }
        }
        window = if steps_left < options.count / 2 { window } else { window * WINDOW_GROWTH };
    }
    Ok(0)
}

fn page_request(cursor: u32, count: usize, options: &ScanOptions<'_>) -> OwnedRequest {
    let mut request = OwnedRequest::from_args(["scan", &cursor.to_string(), "count", &count.max(1).to_string()]);
    for (name, value) in [("match", options.pattern), ("type", options.type_name)] {
        value.into_iter().flat_map(|value| [name.as_bytes(), value]).for_each(|argument| request.push(argument));
    }
    request
}

async fn ask<'a>(session: &Session, jobs: impl Iterator<Item = (Job<'a>, PartitionId)>, reply: &Reply) -> Wave<'a> {
    let mut wave = Wave::default();
    jobs.for_each(|(job, partition)| wave.add(job, partition));
    wave.run(&session.node, session.worker, reply.protocol).await;
    wave
}

pub fn partitions(session: &Session) -> Vec<PartitionId> {
    let (node, now_ms) = (&session.node, clock::unix_ms());
    let leads =
        |partition| node.lock(node.layout.store_of(partition), now_ms).store.holding(partition) == Holding::Primary;
    (0..node.layout.partitioning.count()).filter(|&partition| session.port == Port::Plain || leads(partition)).collect()
}

impl Found {
    /// Each key's bulk string, and the key within it.
    pub(super) fn frames(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.keys[..];
        std::iter::from_fn(move || {
            let frame = rest.split_off(..epsilon_resp::frame_length(rest).ok()??)?;
            let header_end = frame.iter().position(|&byte| byte == b'\n')?;
            Some((frame, frame.get(header_end + 1..frame.len() - 2)?))
        })
    }

    fn write(&self, reply: &mut Reply) {
        reply.array(self.count);
        reply.bytes.extend_from_slice(&self.keys);
    }
}

impl Failed {
    pub(super) fn write(&self, reply: &mut Reply) {
        reply.bytes.extend_from_slice(&self.0);
    }
}
