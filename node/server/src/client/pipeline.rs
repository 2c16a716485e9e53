//! Runs the requests of one read, in order.
//!
//! The fast path runs a request for local keys on the spot, with its reply going straight to the output. Anything else
//! leaves a gap in the output and joins a [`Wave`], which is finished before the next write to the socket.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use epsilon_commands::{Action, Command, Flags, NodeCommand, lookup, resolve};
use epsilon_control::access::AuditLevel;
use epsilon_control::slot::slot_of;
use epsilon_replication::Access;
use epsilon_resp::{Batch, Protocol, Reply, Request, frame_length};
use epsilon_store::Place;
use tokio::net::TcpStream;
use tokio::task::coop::consume_budget;

use super::{Port, Replies, Session};
use crate::execute::{Executor, Job, Verdict};
use crate::memory::{self, Source};
use crate::route::Wave;
use crate::route::hot_reads::{self, may_use_l1};
use crate::{audit, commands};

/// The keys whose cache misses are overlapped. Many more would push the first out of the cache again.
const PREFETCH_KEYS: usize = 64;
/// Replies are sent once this much has gathered, so a slow reader holds its own requests back.
const FLUSH_BYTES: usize = 128 << 10;
const WAVE_BYTES: usize = 1 << 20;
const WAVE_JOBS: Range<usize> = 4..1024;

/// Each request's command and the places of its keys. It is reused from one read to the next.
#[derive(Default)]
pub struct Plan {
    steps: Vec<Step>,
    places: Vec<Place>,
}

struct Step {
    /// `None`: the request names no command, or has the wrong number of arguments.
    command: Option<&'static Command>,
    places: Range<usize>,
}

pub struct Pipeline<'a> {
    input: &'a [u8],
    batch: &'a Batch,
    plan: &'a Plan,
    next: usize,
    /// The places before this have been prefetched.
    prefetched: usize,
    /// The last run ended by sending the output.
    has_sent: bool,
}

impl<'a> Pipeline<'a> {
    #[inline]
    pub fn new(session: &Session, input: &'a [u8], batch: &'a Batch, plan: &'a mut Plan) -> Self {
        let layout = session.node.layout;
        plan.steps.clear();
        plan.places.clear();
        for index in 0..batch.len() {
            let (request, start) = (batch.request(input, index), plan.places.len());
            let command = lookup(request.arg(0)).filter(|command| command.accepts_arity(request.len()));
            if let Some(command) = command {
                Job::new(command, request, 0).locate(layout, &mut plan.places);
            }
            plan.steps.push(Step { command, places: start..plan.places.len() });
        }
        let commands = &session.client.commands;
        commands.store(commands.load(Relaxed) + batch.len() as u64, Relaxed);
        Self { input, batch, plan, next: 0, prefetched: 0, has_sent: false }
    }

    /// Where its key is, if it has just one.
    #[inline]
    pub fn lone_place(&self) -> Option<Place> {
        if let [place] = self.plan.places[..] { Some(place) } else { None }
    }

    /// Runs requests until the output should be sent. Returns whether there are more. Given a `socket`, it may send the
    /// output itself, along with a large value.
    #[inline]
    pub async fn advance(&mut self, session: &mut Session, socket: Option<&TcpStream>, output: &mut Reply) -> bool {
        while self.next < self.batch.len() && !session.quitting {
            if output.bytes.len() >= FLUSH_BYTES {
                return true;
            }
            memory::admit(&session.node, Source::Client).await;
            // Its user may have lost its rights while an earlier request waited.
            if session.client.is_discarded() {
                session.quitting = true;
                break;
            }
            // Requests that get no reply run one at a time, so that it is clear which bytes to drop.
            let (replies, first, start) = (session.replies, self.next, output.bytes.len());
            let (mut audited, mut audited_from) = (first, start);
            let audits_writes = session.node.configuration.load().settings.audit >= AuditLevel::Writes;
            if replies == Replies::SkipNext {
                session.replies = Replies::On;
            }
            if session.queue.is_some() || session.is_subscriber() && output.protocol == Protocol::Resp2 {
                self.next += 1;
                commands::divert(self.batch.request(self.input, first), session, output).await;
            } else {
                let (mut wave, end) =
                    (Wave::default(), if replies == Replies::On { self.batch.len() } else { first + 1 });
                let caching_was_said = session.caching_was_said;
                let outlet = socket.filter(|_| replies == Replies::On && !audits_writes);
                let mut barrier = self.run_keyed(session, end, &mut wave, outlet, output);
                if std::mem::take(&mut self.has_sent) {
                    // Nothing else would let the other connections in while this client keeps up.
                    consume_budget().await;
                    continue;
                }
                if !wave.is_empty() {
                    wave.run(&session.node, session.worker, output.protocol).await;
                    let before_bytes = output.bytes.len();
                    wave.fill_gaps(output);
                    let reply_bytes = (output.bytes.len() - before_bytes).div_ceil(wave.len()).max(1);
                    // A few small replies say little of the next ones, so waves grow by steps.
                    let max_jobs = (WAVE_BYTES / reply_bytes).min(4 * session.max_wave_jobs);
                    session.max_wave_jobs = max_jobs.clamp(WAVE_JOBS.start, WAVE_JOBS.end);
                    if let Some(error) = wave.crowding_error()
                        && self.take_back(first..self.next - usize::from(barrier.is_some()), start, error, output)
                    {
                        (barrier, session.max_wave_jobs) = (None, 1);
                        session.caching_was_said = caching_was_said && self.next == first;
                    }
                }
                if let Some(job) = barrier {
                    // It may change who the client is.
                    self.audit(audited..self.next - 1, audits_writes, session, &output.bytes[start..]);
                    (audited, audited_from) = (self.next - 1, output.bytes.len());
                    commands::run(job, session, output).await;
                }
            }
            self.audit(audited..self.next, audits_writes, session, &output.bytes[audited_from..]);
            if replies != Replies::On && !self.is_always_answered(first, session) {
                output.bytes.truncate(start);
            }
        }
        false
    }

    /// Goes back to the first request that got `error`, unless that would repeat a write. The requests' replies are in
    /// `output` from `start` on.
    #[cold]
    fn take_back(&mut self, requests: Range<usize>, mut start: usize, error: &str, output: &mut Reply) -> bool {
        let is_read = |step: &Step| step.command.is_none_or(|command| !command.flags.contains(Flags::WRITE));
        for index in requests.clone() {
            if output.bytes[start..].strip_prefix(b"-").is_some_and(|rest| rest.starts_with(error.as_bytes()))
                && self.plan.steps[index..requests.end].iter().all(is_read)
            {
                self.next = index;
                output.bytes.truncate(start);
                return true;
            }
            start += frame_length(&output.bytes[start..]).ok().flatten().unwrap_or(0);
        }
        false
    }

    /// A flush is always the last of a run.
    #[inline]
    fn audit(&self, requests: Range<usize>, audits_writes: bool, session: &Session, replies: &[u8]) {
        let Some(last) = self.plan.steps[requests.clone()].last() else { return };
        if audits_writes || last.command.is_some_and(audit::is_flush) {
            let requests = requests.map(|at| (self.plan.steps[at].command, self.batch.request(self.input, at)));
            audit::record_requests(session, requests, replies);
        }
    }

    /// Whether that request, which has just run, switched replies back on or is answered by pushed messages.
    #[cold]
    fn is_always_answered(&self, index: usize, session: &Session) -> bool {
        match self.plan.steps[index].command.map(|command| command.action) {
            Some(Action::Node(NodeCommand::Subscribe(_) | NodeCommand::Unsubscribe(_) | NodeCommand::Reset)) => true,
            Some(Action::Node(NodeCommand::Client)) => {
                session.replies == Replies::On
                    && self.batch.request(self.input, index).arg(1).eq_ignore_ascii_case(b"reply")
            }
            _ => false,
        }
    }

    /// Runs or defers the requests before `end`, up to one that is about the node or the whole cluster, and returns it.
    /// A write to the `outlet` ends the run, as it takes the earlier replies out of the output.
    #[inline]
    fn run_keyed(
        &mut self,
        session: &mut Session,
        end: usize,
        wave: &mut Wave<'a>,
        outlet: Option<&TcpStream>,
        output: &mut Reply,
    ) -> Option<Job<'a>> {
        let mut executor = Executor::new(&session.node);
        let plan = self.plan;
        while output.bytes.len() < FLUSH_BYTES && wave.len() < session.max_wave_jobs && !executor.has_sent {
            let step = plan.steps[..end].get(self.next)?;
            let request = self.batch.request(self.input, self.next);
            self.next += 1;
            let Some(command) = step.command.filter(|known| session.logged_in || known.flags.contains(Flags::NO_AUTH))
            else {
                refuse(request, output);
                continue;
            };
            let mut job = session.job(command, request);
            if let Err(denial) = session.admit(&job) {
                output.error(denial);
                continue;
            }
            if !matches!(command.action, Action::Data(_)) && commands::needs_session(&job, &session.node) {
                return Some(job);
            }
            if session.tracking.is_some() {
                let caching_was_said = std::mem::take(&mut session.caching_was_said);
                job.asker = session.track(&job, caching_was_said);
            }
            if step.places.end > self.prefetched {
                self.prefetched = plan.places.len().min(step.places.start + PREFETCH_KEYS.max(step.places.len()));
                executor.prefetch(&plan.places[step.places.start..self.prefetched]);
            }
            let places = &plan.places[step.places.clone()];
            if session.port == Port::Cluster
                && places.len() > 1
                && slots(&job).any(|slot| Some(slot) != slots(&job).next())
            {
                output.error(commands::CROSS_SLOT_ERROR);
                continue;
            }
            executor.outlet = outlet.filter(|_| wave.is_empty());
            let verdict =
                if wave.blocks(&job, places) { Verdict::Hold } else { executor.run(&job, places, output, None) };
            match verdict {
                Verdict::Done => {}
                // A client is not sent to a node that may be dead: its request is held and forwarded instead.
                Verdict::Elsewhere(leader)
                    if session.port == Port::Cluster
                        && let Some(peer) = session.node.peers.responsive(leader) =>
                {
                    let (slot, port) = (slots(&job).next().unwrap_or(0), session.node.addresses.cluster.port());
                    output.error(format_args!("MOVED {slot} {}:{port}", peer.address.ip()));
                    session.node.directions.fetch_add(1, Relaxed);
                }
                Verdict::Elsewhere(leader) if may_use_l1(&job, &session.node) => {
                    hot_reads::read(&session.node, job, places[0], leader, wave, output);
                }
                // Behind reads only, or one cold key would send the rest of a pipeline to the owner.
                Verdict::Hold
                    if session.port == Port::Plain
                        && may_use_l1(&job, &session.node)
                        && !wave.writes_to(&job, places)
                        && let Access::Elsewhere(leader) = executor.access(places[0].partition) =>
                {
                    hot_reads::read(&session.node, job, places[0], leader, wave, output);
                }
                Verdict::Hold | Verdict::Elsewhere(_) => wave.defer(job, places, output.bytes.len()),
            }
        }
        self.has_sent = executor.has_sent;
        None
    }
}

#[cold]
fn refuse(request: Request<'_>, output: &mut Reply) {
    match resolve(request) {
        Err(error) => output.error(error),
        Ok(_) => output.error("NOAUTH Authentication required."),
    }
}

fn slots<'a>(job: &Job<'a>) -> impl Iterator<Item = u16> + 'a {
    let request = job.request;
    job.command.key_positions(request).map(move |at| slot_of(request.arg(at)))
}
