//! One node's part in a transaction. It travels as one job, whose arguments are its steps: for each, the number of its
//! arguments as a little-endian `u32` joined to its header, and then those arguments.
//!
//! The reply is an array with the reply of each step, or a null if a watched key has changed. An error means that no
//! step ran.

use epsilon_commands::{Action, Command, CommandError, Flags, INTERNAL, NodeCommand};
use epsilon_resp::{OwnedRequest, Reply, parse_integer};
use epsilon_store::{Key, Layout, Place};

use super::{Executor, Job, KeyList, Ticket, Verdict};

struct Step<'a> {
    job: Job<'a>,
    places: Vec<Place>,
    keys: KeyList<'a>,
    is_sync: bool,
}

/// A step of `INTERNAL.watch` has a key and the stamp that it must still have.
pub fn pack_steps(steps: &[Job<'_>]) -> (&'static Command, OwnedRequest) {
    let command = if steps.iter().any(Job::writes) { &INTERNAL.exec } else { &INTERNAL.exec_readonly };
    let mut request = OwnedRequest::from_args([command.name]);
    for step in steps {
        request.push(&[&(step.request.len() as u32).to_le_bytes()[..], &step.header()].concat());
        step.request.args_from(0).for_each(|argument| request.push(argument));
    }
    (command, request)
}

impl<'a> Job<'a> {
    #[inline]
    pub fn is_transaction(&self) -> bool {
        matches!(self.command.action, Action::Node(NodeCommand::Exec))
    }

    pub fn steps(&self, layout: Layout) -> Result<Vec<Job<'a>>, CommandError> {
        let (mut steps, mut at) = (Vec::new(), 1);
        while let Some((count, header)) = self.request.get(at).and_then(<[u8]>::split_first_chunk) {
            let end = at + 1 + u32::from_le_bytes(*count) as usize;
            let request = self.request.part(at + 1..end).filter(|request| !request.is_empty());
            steps.push(Job::decode(header, request.ok_or(CommandError::Syntax)?, layout)?);
            at = end;
        }
        Ok(steps)
    }
}

impl Executor<'_> {
    pub(super) fn run_transaction(
        &mut self,
        job: &Job<'_>,
        places: &[Place],
        reply: &mut Reply,
        tickets: &mut Vec<Ticket>,
    ) -> Verdict {
        let jobs = match job.steps(self.node.layout) {
            Ok(jobs) => jobs,
            Err(error) => return refuse(error, reply),
        };
        if jobs.iter().any(Job::is_script) && !self.begin_scripts() {
            return Verdict::Hold;
        }
        self.locks.hold(jobs.iter().fold(self.shards_of(places), |set, step| set | self.shards_for(step, &[])));
        if let Some(verdict) = self.obstacle(places).or_else(|| self.is_congested(job).then_some(Verdict::Hold)) {
            return verdict;
        }
        let mut steps = Vec::with_capacity(jobs.len());
        for job in jobs {
            let (mut places, mut keys) = Default::default();
            job.locate(self.node.layout, &mut places);
            match self.check(&job, &places, &mut keys, true) {
                Ok(is_sync) => steps.push(Step { job, places, keys, is_sync }),
                Err(verdict) => return verdict,
            }
        }
        self.begin_group(job);
        self.run_steps(&steps, reply);
        self.end_group();
        self.sync_places.extend(steps.iter().filter(|step| step.is_sync).flat_map(|step| &step.places));
        self.finish_compound(tickets);
        Verdict::Done
    }

    fn run_steps(&mut self, steps: &[Step<'_>], reply: &mut Reply) {
        for step in steps.iter().filter(|step| step.job.command.flags.contains(Flags::MAY_GROW)) {
            if let Err(error) = self.admit_in_place(&step.job, &step.keys) {
                return reply.error(format_args!("EXECABORT Transaction discarded because of: {error}"));
            }
        }
        let (watches, commands): (Vec<_>, Vec<_>) =
            steps.iter().partition(|step| matches!(step.job.command.action, Action::Node(NodeCommand::Watch)));
        if watches.iter().any(|step| step.job.request.get(2).and_then(parse_integer) != Some(self.stamp(&step.keys[0])))
        {
            return reply.null_array();
        }
        reply.array(commands.len());
        let (start, max_bytes) = (reply.bytes.len(), self.node.reply_room_bytes());
        for step in commands {
            // Every write runs, whatever becomes of the reads around it.
            match reply.bytes.len() - start > max_bytes && !step.job.writes() {
                true => reply.error(CommandError::ReplyTooLarge { max_bytes }),
                false => self.run_step(&step.job, &step.keys, reply),
            }
        }
        if reply.bytes.len() - start > max_bytes {
            self.node.make_reply_room(max_bytes);
        }
    }

    pub(super) fn stamp(&mut self, key: &Key<'_>) -> i64 {
        let now_ms = self.locks.now_ms;
        let (store, recorder) = self.locks.shard_of_mut(key.place.partition).halves();
        recorder.watches.stamp(key, store.peek(key).is_some(), now_ms)
    }
}

pub(super) fn refuse(error: impl std::fmt::Display, reply: &mut Reply) -> Verdict {
    reply.error(error);
    Verdict::Done
}
