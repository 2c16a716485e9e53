//! Epsilon's own reads, on the client's node: `EPSILON.GET`, `EPSILON.MGET`, `EPSILON.EXPLAIN`, `EPSILON.PEEK` and
//! `EPSILON.LEASE`.

use std::time::Duration;

use epsilon_commands::{CommandError, INTERNAL, Keyword, lookup, version_of};
use epsilon_control::slot::slot_of;
use epsilon_replication::Holding;
use epsilon_resp::{OwnedRequest, Protocol, Reply, Request, frame_length, parse_integer};
use epsilon_values::Value;
use tokio::time::{Instant, timeout};

use super::fields::Fields;
use super::{Outcome, run_alone};
use crate::client::Session;
use crate::clock;
use crate::execute::{Job, LeaseOptions};
use crate::reading::{AWAY, Reach, Reading, Status, TIMEOUT_ERROR};
use crate::route::spread::array_elements;
use crate::route::{Wave, hot_reads};

/// The owner keeps a request's timeout. This node ends the wait itself only when the owner has not done so by then.
const TIMEOUT_SLACK: Duration = Duration::from_millis(50);
const MAX_TIMEOUT_MS: i64 = 600_000;

struct ReadOptions {
    reach: Reach,
    uses_l1: bool,
    timeout_ms: Option<u64>,
}

pub async fn get(job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let options = ReadOptions::parse(job.request)?;
    let patience = options.timeout_ms.map_or(Duration::MAX, |ms| Duration::from_millis(ms) + TIMEOUT_SLACK);
    let Ok((answer, tier)) = timeout(patience, read(job, &options, session)).await else {
        reply.error(TIMEOUT_ERROR);
        return Ok(());
    };
    let Some((reading, value)) = Reading::decode(&answer) else {
        reply.bytes.extend_from_slice(&answer);
        return Ok(());
    };
    let (mut fields, now_ms) = (Fields::new(reply.protocol), clock::unix_ms());
    fields.text("status", Some(reading.status.name())).text("reason", reading.reason.as_deref());
    if reading.status != Status::Miss {
        let is_loaded = reading.status == Status::Loaded;
        fields.text("value", Some(value)).text("version", Some(version_of(value)));
        fields.text("tier", Some(if is_loaded { "origin" } else { tier }));
        fields.number("stored", is_loaded.then_some(reading.in_memory));
        fields.number("age", reading.written_ms.map(|ms| now_ms.saturating_sub(ms) as i64).or(is_loaded.then_some(0)));
        fields.number("ttl", ttl_ms(&reading, now_ms)).text("type", reading.content_type.as_deref());
        fields.texts("tags", &reading.tags);
    }
    fields.write(reply);
    Ok(())
}

/// Gives the answer, and the tier that it came from if it is a hit.
async fn read(job: Job<'_>, options: &ReadOptions, session: &Session) -> (Vec<u8>, &'static str) {
    let (mut reach, mut tier) = (options.reach, "L2");
    loop {
        let request = examine_request(job.request.arg(1), reach, options.timeout_ms);
        let examine = Job { command: &INTERNAL.examine, request: request.as_request(), ..job };
        let (mut wave, mut answer) = (Wave::default(), Reply::default());
        let place = session.node.layout.place(job.request.arg(1));
        match hot_reads::remote_owner(&session.node, place).filter(|_| options.uses_l1) {
            Some(owner) => hot_reads::read(&session.node, examine, place, owner, &mut wave, &mut answer),
            None => wave.defer(examine, &[place], 0),
        }
        if wave.is_empty() {
            return (answer.bytes, "L1");
        }
        wave.run(&session.node, session.worker, Protocol::Resp2).await;
        wave.fill_gaps(&mut answer);
        let is_away = Reading::decode(&answer.bytes).is_some_and(|(it, _)| it.reason.as_deref() == Some(AWAY));
        if !is_away || reach.has(Reach::FETCH) {
            return (answer.bytes, tier);
        }
        (reach, tier) = (reach.and(Reach::FETCH), "L3");
    }
}

pub async fn get_many(job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let request = OwnedRequest::from_args([&b"mget"[..]].into_iter().chain(job.request.args_from(1)));
    let mget = Job { command: lookup(b"mget").expect("MGET is a command"), request: request.as_request(), ..job };
    let answer = run_alone(mget, session, Protocol::Resp2).await;
    let Some((_, mut values)) = array_elements(&answer) else {
        reply.bytes.extend_from_slice(&answer);
        return Ok(());
    };
    let (mut hits, mut misses, mut seen) = (Vec::new(), Vec::new(), std::collections::HashSet::new());
    for key in job.request.args_from(1) {
        let value = frame_length(values).ok().flatten().and_then(|length| values.split_off(..length));
        match value.filter(|value| !value.starts_with(b"$-")) {
            _ if !seen.insert(key) => {}
            Some(value) => hits.push((key, value)),
            None => misses.push(key),
        }
    }
    reply.map(2);
    reply.bulk(b"hits");
    reply.map(hits.len());
    for (key, value) in hits {
        reply.bulk(key);
        reply.bytes.extend_from_slice(value);
    }
    reply.bulk(b"misses");
    reply.array(misses.len());
    misses.into_iter().for_each(|key| reply.bulk(key));
    Ok(())
}

pub async fn explain(job: Job<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let (node, key) = (&session.node, job.request.arg(1));
    let request = examine_request(key, Reach::DESCRIBE, None);
    let examine = Job { command: &INTERNAL.examine, request: request.as_request(), ..job };
    let answer = run_alone(examine, session, Protocol::Resp2).await;
    let Some((reading, _)) = Reading::decode(&answer) else {
        reply.bytes.extend_from_slice(&answer);
        return Ok(());
    };
    let (configuration, map, partition) =
        (node.configuration.load(), node.map.load(), node.layout.partitioning.of_key(key));
    let policy = &configuration.rules.rule(configuration.rules.classify(job.database, key)).policy;
    let tiers =
        |has: [bool; 3]| ["L1", "L2", "L3"].into_iter().zip(has).filter(|it| it.1).map(|it| it.0).collect::<Vec<_>>();
    let mut fields = Fields::new(reply.protocol);
    fields.text("policy", Some(&policy.name).filter(|name| !name.is_empty()));
    fields.text("mode", Some(format!("{:?}", policy.mode)));
    fields.number("slot", Some(slot_of(key))).number("partition", Some(partition));
    if let Some(assignment) = map.partitions.get(usize::from(partition)) {
        fields.number("primary", assignment.primary.map(|primary| primary.ordinal));
        let copies = policy.replication.factor.map_or(usize::MAX, |factor| usize::from(factor) - 1);
        fields.numbers("replicas", assignment.in_sync.iter().take(copies).map(|replica| replica.ordinal.into()));
    }
    fields.texts("tiers", &tiers([policy.l1.is_some(), policy.l2, policy.l3.is_some()]));
    fields.texts("held", &tiers([node.hot_keys.holds(job.database, key), reading.in_memory, reading.on_disk]));
    fields.text("type", reading.type_name.as_deref()).text("reason", reading.reason.as_deref());
    fields.number("ttl", ttl_ms(&reading, clock::unix_ms())).number("bytes", reading.bytes.map(|bytes| bytes as i64));
    fields.texts("tags", &reading.tags).write(reply);
    Ok(())
}

/// This node's own copy of a key: its role, its value if it is a string in memory, and its TTL in milliseconds.
pub fn peek(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let (node, now_ms) = (&session.node, clock::unix_ms());
    let place = node.layout.place(request.arg(1));
    let shard = node.lock(node.layout.store_of(place.partition), now_ms);
    let key = shard.store.key(place, session.database, request.arg(1));
    let Some(entry) = shard.store.peek(&key) else {
        reply.null_array();
        return Ok(());
    };
    reply.array(3);
    reply.bulk(if shard.store.holding(place.partition) == Holding::Primary { b"primary" } else { b"replica" });
    let string = if let Value::String(bytes) = entry.value { Some(bytes) } else { None };
    reply.bulk_or_null(string.filter(|_| !shard.store.is_away(&key)));
    reply.integer(entry.expires_at_ms.map_or(-1, |deadline_ms| (deadline_ms - now_ms) as i64));
    Ok(())
}

/// Asks the owner again each time that a holder has finished or failed, for at most two leases' time.
pub async fn await_lease(job: Job<'_>, session: &Session, reply: &mut Reply) {
    let duration_ms = LeaseOptions::parse(job.request).map_or(0, |options| options.duration_ms);
    let deadline = Instant::now() + Duration::from_millis(2 * duration_ms);
    loop {
        let mut answer = run_alone(job, session, reply.protocol).await;
        if session.client.is_discarded() {
            return reply.error("ERR the connection is being closed");
        } else if !answer.starts_with(b"*2\r\n$4\r\nbusy") || Instant::now() >= deadline {
            return reply.bytes.append(&mut answer);
        }
    }
}

fn examine_request(key: &[u8], reach: Reach, timeout_ms: Option<u64>) -> OwnedRequest {
    let mut request = OwnedRequest::from_args([INTERNAL.examine.name.as_bytes(), key, reach.0.to_string().as_bytes()]);
    timeout_ms.inspect(|timeout_ms| request.push(timeout_ms.to_string().as_bytes()));
    request
}

fn ttl_ms(reading: &Reading, now_ms: u64) -> Option<i64> {
    reading.deadline_ms.map(|deadline_ms| deadline_ms as i64 - now_ms as i64)
}

pub fn timeout_ms(argument: Option<&[u8]>) -> Result<u64, CommandError> {
    let timeout_ms = argument.and_then(parse_integer).filter(|ms| (1..=MAX_TIMEOUT_MS).contains(ms));
    timeout_ms.map(i64::unsigned_abs).ok_or(CommandError::Invalid("TIMEOUT must be from 1 to 600000 milliseconds"))
}

impl ReadOptions {
    fn parse(request: Request<'_>) -> Result<Self, CommandError> {
        let reach = Reach::MEMORY.and(Reach::DISK).and(Reach::ORIGIN);
        let (mut options, mut arguments) = (Self { reach, uses_l1: true, timeout_ms: None }, request.args_from(2));
        while let Some(option) = arguments.next() {
            match &*Keyword::new(option) {
                b"timeout" => options.timeout_ms = Some(timeout_ms(arguments.next())?),
                b"tiers" => options.read_tiers(arguments.next().ok_or(CommandError::Syntax)?)?,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }

    fn read_tiers(&mut self, list: &[u8]) -> Outcome {
        (self.reach, self.uses_l1) = (Reach::DESCRIBE, false);
        for tier in list.split(|&byte| byte == b',') {
            match &*Keyword::new(tier.trim_ascii()) {
                b"l1" => self.uses_l1 = true,
                b"l2" => self.reach = self.reach.and(Reach::MEMORY),
                b"l3" => self.reach = self.reach.and(Reach::DISK),
                b"origin" => self.reach = self.reach.and(Reach::ORIGIN),
                _ => return Err(CommandError::Invalid("TIERS is a list of L1, L2, L3 and ORIGIN")),
            }
        }
        if self.uses_l1 && !self.reach.has(Reach::MEMORY) {
            return Err(CommandError::Invalid("TIERS with L1 must have L2 too, which fills it"));
        }
        Ok(())
    }
}
