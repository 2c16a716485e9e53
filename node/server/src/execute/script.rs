//! Running a script. It may use any key that this node leads, so it holds every shard.

use std::time::{Duration, Instant};

use epsilon_commands::{Action, CommandError, Flags, NodeCommand, resolve};
use epsilon_replication::Access;
use epsilon_resp::{Reply, Request, parse_integer};
use epsilon_scripting::{Digest, Invocation};
use epsilon_store::Place;

use super::transaction::refuse;
use super::{Asker, CROSS_NODE_ERROR, Executor, Job, KeyList, Ticket, Verdict, partition};
use crate::{commands, scripts};

/// An executor that has been running scripts for this long lets the thread's other work in before it takes more.
const TURN: Duration = Duration::from_millis(10);
const HELD_ERROR: &str = "TRYAGAIN A key that the script did not declare cannot be served just now";

struct Caller<'a> {
    job: &'a Job<'a>,
    database: u8,
    /// It has written or published, so it can no longer be tried again.
    has_acted: bool,
    /// It met a key that was not ready before it had acted. Nothing more is run for it.
    is_held: bool,
}

impl Executor<'_> {
    pub(super) fn run_script(
        &mut self,
        job: &Job<'_>,
        places: &[Place],
        reply: &mut Reply,
        tickets: Option<&mut Vec<Ticket>>,
    ) -> Verdict {
        self.locks.hold(self.locks.all());
        let mut keys = KeyList::new();
        let is_sync = match self.check(job, places, &mut keys, true) {
            Ok(is_sync) => is_sync,
            Err(verdict) => return verdict,
        };
        let Some(tickets) = tickets.filter(|_| !self.is_congested(job) && self.begin_scripts()) else {
            return Verdict::Hold;
        };
        let (start, started) = (reply.bytes.len(), Instant::now());
        self.begin_group(job);
        let verdict = self.evaluate(job, false, reply);
        self.end_group();
        if verdict == Verdict::Hold {
            reply.bytes.truncate(start);
            self.sync_places.clear();
            return verdict;
        }
        self.note_reads(job, &keys);
        self.sync_places.extend(places.iter().filter(|_| is_sync));
        self.finish_compound(tickets);
        self.node.slow_log.consider(&self.node.tunables, job, started);
        verdict
    }

    /// Starts the clock for one job's scripts, unless this executor has had its turn.
    pub(super) fn begin_scripts(&mut self) -> bool {
        self.script_limits = Some(scripts::limits(self.node));
        self.first_script.get_or_insert_with(Instant::now).elapsed() < TURN
    }

    /// Always writes a reply. With [`Verdict::Hold`] nothing has changed, and the reply may be withdrawn.
    pub(super) fn evaluate(&mut self, job: &Job<'_>, has_acted: bool, reply: &mut Reply) -> Verdict {
        let (request, node) = (job.request, self.node);
        let by_digest = matches!(job.command.action, Action::Node(NodeCommand::Eval { by_digest: true }));
        let key_count = match key_count(request) {
            Ok(key_count) => key_count,
            Err(error) => return refuse(error, reply),
        };
        let loaded = Digest::parse(request.arg(1)).and_then(|digest| Some((digest, node.scripts.get(digest)?)));
        let (digest, source) = match &loaded {
            _ if !by_digest => (Digest::of(request.arg(1)), request.arg(1)),
            Some((digest, source)) => (*digest, &**source),
            None => return refuse("NOSCRIPT No matching script. Please use EVAL.", reply),
        };
        let arguments = request.part(3..request.len()).unwrap_or(request);
        let invocation = Invocation { digest, source, arguments, key_count };
        let limits = self.script_limits.unwrap_or_else(|| scripts::limits(node));
        let mut caller = Caller { job, database: job.database, has_acted, is_held: false };
        let mut call = |request: Request<'_>, reply: &mut Reply| {
            if let Err(error) = self.call(&mut caller, request, reply) {
                reply.error(error);
            }
        };
        if let Err(error) = scripts::ENGINE.with_borrow_mut(|engine| engine.run(invocation, limits, reply, &mut call)) {
            reply.error(error);
        }
        if caller.is_held { Verdict::Hold } else { Verdict::Done }
    }

    fn call(&mut self, caller: &mut Caller<'_>, request: Request<'_>, reply: &mut Reply) -> Result<(), CommandError> {
        let command = resolve(request).map_err(|error| match error {
            CommandError::UnknownCommand { .. } => CommandError::Invalid("Unknown Redis command called from script"),
            CommandError::WrongArity(_) => {
                CommandError::Invalid("Wrong number of args calling Redis command from script")
            }
            other => other,
        })?;
        let acts = command.flags.contains(Flags::WRITE)
            || matches!(command.action, Action::Node(NodeCommand::Publish | NodeCommand::ShardPublish));
        if acts && !caller.job.writes() {
            return Err(CommandError::Invalid("Write commands are not allowed from read-only scripts."));
        }
        let mut job = Job::new(command, request, caller.database);
        job.asker = Asker { reader: None, ..caller.job.asker };
        let account = self.node.account_of(&job);
        if let Err(denial) = account.clone().and_then(|it| it.map_or(Ok(()), |account| account.permit(&job))) {
            reply.error(denial);
            return Ok(());
        }
        let mut places = Vec::new();
        match command.action {
            _ if caller.is_held => {}
            Action::Cache(_) => return Err(CommandError::Invalid("This Redis command is not allowed from script")),
            Action::Data(_) => job.locate(self.node.layout, &mut places),
            Action::Node(command) if partition::spans_keyspace(command) => {
                places.extend((0..self.node.layout.partitioning.count()).map(Place::start_of));
            }
            Action::Node(NodeCommand::Select) => {
                caller.database = commands::database(request)?;
                reply.ok();
                return Ok(());
            }
            Action::Node(command) => {
                caller.has_acted |= acts;
                return commands::run_without_session(
                    command,
                    request,
                    (self.node, account.ok().flatten().as_deref()),
                    reply,
                );
            }
        }
        let is_elsewhere = |place: &Place| {
            matches!(self.locks.shard_of(place.partition).replicator.access(place.partition), Access::Elsewhere(_))
        };
        if places.iter().any(is_elsewhere) {
            reply.error(CROSS_NODE_ERROR);
            return Ok(());
        }
        let mut keys = KeyList::new();
        self.is_past_holding = caller.has_acted;
        let checked = self.check(&job, &places, &mut keys, true);
        self.is_past_holding = false;
        let (Ok(is_sync), false) = (checked, caller.is_held) else {
            caller.is_held = !caller.has_acted;
            reply.error(HELD_ERROR);
            return Ok(());
        };
        caller.has_acted |= acts;
        if is_sync {
            self.note_sync(&places);
        }
        match command.action {
            Action::Node(command) => return partition::run_on_all(command, &job, &mut self.locks, reply),
            _ => self.run_step(&job, &keys, reply),
        }
        Ok(())
    }

    fn note_sync(&mut self, places: &[Place]) {
        for place in places {
            if !self.sync_places.iter().any(|noted| noted.partition == place.partition) {
                self.sync_places.push(*place);
            }
        }
    }
}

fn key_count(request: Request<'_>) -> Result<usize, CommandError> {
    match usize::try_from(parse_integer(request.arg(2)).ok_or(CommandError::NotAnInteger)?) {
        Ok(count) if count <= request.len() - 3 => Ok(count),
        Ok(_) => Err(CommandError::Invalid("Number of keys can't be greater than number of args")),
        Err(_) => Err(CommandError::Invalid("Number of keys can't be negative")),
    }
}
