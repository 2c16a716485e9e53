//! A run of one connection's jobs that are all meant for this node, and the answers to them.
//!
//! Each answer is a tag, a little-endian `u32` length and that many bytes. They cross the wire in this form.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, BufMut};
use epsilon_control::{NodeId, PartitionId};
use epsilon_replication::{Outcome, append_record};
use epsilon_resp::{Protocol, Reply};
use epsilon_store::Place;

use super::{Executor, Gap, Job, Ticket, Verdict, gap};
use crate::node::Node;

/// Once the answers are this large, the jobs that are left are sent back, to come again in another bundle.
const MAX_ANSWERS_BYTES: usize = 1 << 20;

const HEAD_BYTES: usize = 5;
const DONE: u8 = 1;
const HOLD: u8 = 2;
const MOVED: u8 = 3;
const UNKNOWN: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer<'a> {
    Done(&'a [u8]),
    /// It has not run.
    Hold,
    /// It has not run, and that node leads its keys.
    Moved(NodeId),
    /// It ran, or may have, but a failover could undo it.
    Unknown,
}

/// Reads the answers to a bundle, in the order of its jobs.
pub struct Answers<'a>(pub &'a [u8]);

#[derive(Default)]
pub struct PartitionSet {
    words: Vec<u64>,
    /// It has a script's, which could be any.
    has_all: bool,
}

pub struct Bundle {
    pub jobs_done: u64,
    answers: Reply,
    /// Once a job has not run, no later one on its partitions may, or the two would change places.
    refused: PartitionSet,
    tickets: Vec<Ticket>,
    /// For each ticket, where the tag of its answer is.
    tag_offsets: Vec<usize>,
    /// The answers that have gaps, each by where its tag is and where it ends.
    unfinished: Vec<(Range<usize>, Vec<Gap>)>,
}

impl Bundle {
    /// The answers are appended to `buffer`.
    pub fn new(buffer: Vec<u8>, protocol: Protocol) -> Self {
        let answers = Reply { bytes: buffer, protocol };
        Self {
            jobs_done: 0,
            answers,
            refused: PartitionSet::default(),
            tickets: Vec::new(),
            tag_offsets: Vec::new(),
            unfinished: Vec::new(),
        }
    }

    #[inline]
    pub fn run(&mut self, executor: &mut Executor<'_>, job: &Job<'_>, places: &[Place]) {
        let start = self.begin();
        let verdict = match start > MAX_ANSWERS_BYTES || self.refused.meets(job, places) {
            true => Verdict::Hold,
            false => executor.run(job, places, &mut self.answers, Some(&mut self.tickets)),
        };
        self.tag_offsets.resize(self.tickets.len(), start);
        let tag = match verdict {
            Verdict::Done => DONE,
            Verdict::Hold => HOLD,
            Verdict::Elsewhere(node) => {
                self.answers.bytes.put_u16_le(node.ordinal);
                self.answers.bytes.put_u64_le(node.incarnation);
                MOVED
            }
        };
        self.jobs_done += u64::from(tag == DONE);
        if tag != DONE {
            self.refused.insert(job, places);
        }
        self.end(start, tag);
        if !executor.gaps.is_empty() {
            self.unfinished.push((start..self.answers.bytes.len(), std::mem::take(&mut executor.gaps)));
        }
    }

    /// Answers a job that could not be understood.
    pub fn refuse(&mut self, error: impl std::fmt::Display) {
        let start = self.begin();
        self.answers.error(error);
        self.end(start, DONE);
    }

    /// Whether [`confirm`](Self::confirm) has anything to wait for.
    pub fn must_wait(&self) -> bool {
        !self.tickets.is_empty() || !self.unfinished.is_empty()
    }

    /// Waits until the answers are whole, and may be given.
    pub async fn confirm(&mut self, node: &Node, patience: Duration) {
        self.await_tickets(node, patience).await;
        if self.tickets.iter().any(|ticket| matches!(ticket, Ticket::Announced)) {
            node.settle_bus().await;
        }
        if !self.unfinished.is_empty() {
            self.fill_gaps(node.max_reply_bytes()).await;
        }
    }

    /// What does not fit is sent back as of unknown outcome, which for these reads means that they are asked again.
    async fn fill_gaps(&mut self, max_bytes: usize) {
        let (written, mut copied) = (std::mem::take(&mut self.answers.bytes), 0);
        for (number, (answer, gaps)) in std::mem::take(&mut self.unfinished).into_iter().enumerate() {
            self.answers.bytes.extend_from_slice(&written[copied..answer.start]);
            let (start, body) = (self.begin(), answer.start + HEAD_BYTES..answer.end);
            let tag = if number > 0 && start > max_bytes { UNKNOWN } else { written[answer.start] };
            if tag == DONE {
                match gap::fill(gaps, body.start, &written[body], max_bytes).await {
                    Ok(mut whole) => self.answers.bytes.append(&mut whole),
                    Err(error) => self.answers.error(error),
                }
            }
            self.end(start, tag);
            copied = answer.end;
        }
        self.answers.bytes.extend_from_slice(&written[copied..]);
    }

    /// Until the replicas have what the Sync jobs wrote or read, and the disk what was written through.
    async fn await_tickets(&mut self, node: &Node, patience: Duration) {
        let patience =
            self.tickets.iter().filter_map(|ticket| ticket.patience_ms()).max().map_or(patience, Duration::from_millis);
        let mut settled = 0;
        let mut settle = |pending_is_unknown: bool| {
            while let Some(&ticket) = self.tickets.get(settled) {
                match ticket.outcome(node) {
                    Outcome::Committed => {}
                    Outcome::Pending if !pending_is_unknown => return false,
                    Outcome::Pending | Outcome::Unknown => {
                        if std::mem::replace(&mut self.answers.bytes[self.tag_offsets[settled]], UNKNOWN) != UNKNOWN {
                            ticket.record_failure(node);
                        }
                    }
                }
                settled += 1;
            }
            true
        };
        if !settle(false) && !node.wait_until(patience, || settle(false)).await {
            settle(true);
        }
    }

    pub fn into_answers(self) -> Vec<u8> {
        self.answers.bytes
    }

    #[inline]
    fn begin(&mut self) -> usize {
        let start = self.answers.bytes.len();
        self.answers.bytes.push(0);
        append_record(&mut self.answers.bytes, |_| {});
        start
    }

    #[inline]
    fn end(&mut self, start: usize, tag: u8) {
        let (head, body) = self.answers.bytes[start..].split_at_mut(HEAD_BYTES);
        head[0] = tag;
        head[1..].copy_from_slice(&(body.len() as u32).to_le_bytes());
    }
}

impl<'a> Iterator for Answers<'a> {
    type Item = Answer<'a>;

    #[inline]
    fn next(&mut self) -> Option<Answer<'a>> {
        let (tag, length) = (self.0.try_get_u8().ok()?, self.0.try_get_u32_le().ok()?);
        let mut body = self.0.split_off(..length as usize)?;
        Some(match tag {
            DONE => Answer::Done(body),
            HOLD => Answer::Hold,
            MOVED => {
                Answer::Moved(NodeId { ordinal: body.try_get_u16_le().ok()?, incarnation: body.try_get_u64_le().ok()? })
            }
            _ => Answer::Unknown,
        })
    }
}

impl PartitionSet {
    #[inline]
    pub fn meets(&self, job: &Job<'_>, places: &[Place]) -> bool {
        let has = |partition: PartitionId| {
            self.words.get(usize::from(partition / 64)).is_some_and(|word| word >> (partition % 64) & 1 == 1)
        };
        self.has_all || !self.words.is_empty() && (job.is_script() || places.iter().any(|place| has(place.partition)))
    }

    #[inline]
    pub fn insert(&mut self, job: &Job<'_>, places: &[Place]) {
        self.has_all |= job.is_script();
        for place in places {
            let word = usize::from(place.partition / 64);
            if self.words.len() <= word {
                self.words.resize((word + 1).max(4), 0);
            }
            self.words[word] |= 1 << (place.partition % 64);
        }
    }
}
