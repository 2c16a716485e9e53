//! What a node does with a request: run it, hold it or forward it. A write that may have run is never sent again.

use epsilon_replication::{Access, Outcome, Ticket};

use super::Node;
use super::peers::Channel;
use crate::network::{Packet, Socket};
use crate::workload::{Command, KeyId, Kind, Reply, Request, RequestId, Value};
use crate::world::Surroundings;

/// How long a request may wait for a leader, a lease or its copies.
const HOLD_MS: u64 = 5000;

pub struct Task {
    request: Request,
    /// Where it was forwarded from. `None`: from a client.
    origin: Option<Socket>,
    deadline_ms: u64,
    stage: Stage,
}

enum Stage {
    Held,
    Forwarded(Socket),
    /// It came back unrun, and waits for the next tick or map.
    Moved,
    Committing(Ticket, Value),
}

impl Node {
    /// Each key has one client on each node, which bounds the orders that the checker has to try.
    pub fn has_client_waiting_on(&self, key: KeyId) -> bool {
        self.tasks.iter().any(|task| task.origin.is_none() && task.request.key == key)
    }

    /// The request reaches the node's socket, whether or not the process is running.
    pub fn enqueue(&mut self, request: Request, around: &Surroundings) {
        self.read_clock(around);
        self.add_task(request, None);
    }

    pub fn wake(&mut self, around: &mut Surroundings) {
        self.follow_up(around);
    }

    pub fn drop_clients(&mut self, around: &mut Surroundings) {
        for task in self.tasks.drain(..).filter(|task| task.origin.is_none()) {
            task.answer(Reply::Closed, around);
        }
    }

    pub(super) fn on_forwarded(&mut self, origin: Socket, request: Request) {
        self.add_task(request, Some(origin));
    }

    /// No reply means that the partition has moved.
    pub(super) fn on_answer(&mut self, id: RequestId, reply: Option<Reply>, around: &mut Surroundings) {
        let Some(index) = self.tasks.iter().position(|task| task.origin.is_none() && task.request.id == id) else {
            return;
        };
        match reply {
            Some(reply) => self.tasks.remove(index).answer(reply, around),
            None => self.tasks[index].stage = Stage::Moved,
        }
    }

    pub(super) fn on_forwarding_lost(&mut self, socket: Socket, around: &mut Surroundings) {
        self.tasks.retain_mut(|task| match task.stage {
            Stage::Forwarded(sent_on) if sent_on == socket && task.request.command == Command::Get => {
                task.stage = Stage::Moved;
                true
            }
            Stage::Forwarded(sent_on) if sent_on == socket => {
                task.answer(Reply::TryAgain("the connection to its owner closed"), around);
                false
            }
            _ => task.origin != Some(socket),
        });
    }

    pub(super) fn retry_moved(&mut self) {
        for task in self.tasks.iter_mut().filter(|task| matches!(task.stage, Stage::Moved)) {
            task.stage = Stage::Held;
        }
    }

    pub(super) fn advance_tasks(&mut self, around: &mut Surroundings) {
        let mut tasks = std::mem::take(&mut self.tasks);
        tasks.retain_mut(|task| self.advance(task, around));
        self.tasks = tasks;
    }

    fn add_task(&mut self, request: Request, origin: Option<Socket>) {
        self.tasks.push(Task { request, origin, deadline_ms: self.clock_ms + HOLD_MS, stage: Stage::Held });
    }

    /// Returns whether the task goes on.
    fn advance(&mut self, task: &mut Task, around: &mut Surroundings) -> bool {
        let mut reply = None;
        if matches!(task.stage, Stage::Held) {
            match (self.replicator.access(around.keys[task.request.key].partition), task.origin) {
                (Access::Lead, _) => reply = self.run_if_allowed(task, around),
                (Access::Hold, _) => {}
                (Access::Elsewhere(_), Some(origin)) => {
                    around.send(origin, Packet::Moved(task.request.id));
                    return false;
                }
                (Access::Elsewhere(owner), None) => {
                    if let Some(socket) = self.open_socket(owner, Channel::Forwarding) {
                        around.send(socket, Packet::Forwarded(task.request));
                        task.stage = Stage::Forwarded(socket);
                    }
                }
            }
        }
        if let Stage::Committing(ticket, value) = &mut task.stage {
            reply = match self.replicator.outcome(*ticket) {
                Outcome::Pending => None,
                Outcome::Committed => Some(Reply::Done(std::mem::take(value))),
                Outcome::Unknown => Some(Reply::TryAgain("its primary was deposed")),
            };
        }
        let overdue = (self.clock_ms > task.deadline_ms).then_some(Reply::TryAgain("it waited too long"));
        reply.or(overdue).map(|reply| task.answer(reply, around)).is_none()
    }

    fn run_if_allowed(&mut self, task: &mut Task, around: &mut Surroundings) -> Option<Reply> {
        let (request, key) = (task.request, &around.keys[task.request.key]);
        let leased = self.clock_ms <= self.contacts.async_until_ms()
            && (key.kind != Kind::Sync || self.clock_ms <= self.contacts.sync_until_ms());
        if !leased || (request.command != Command::Get && self.replicator.is_congested()) {
            return None;
        }
        let value = self.data.run(request, key, &mut self.replicator);
        around.agenda.note(format_args!("{} runs #{} on {}: {value:?}", self.id, request.id, key.name));
        around.referee.on_run(self.id, self.map.as_ref()?, request, &value, around.agenda.now_ms);
        if key.kind != Kind::Sync {
            return Some(Reply::Done(value));
        }
        task.stage = Stage::Committing(self.replicator.ticket(key.partition)?, value);
        None
    }
}

impl Task {
    fn answer(&self, reply: Reply, around: &mut Surroundings) {
        match self.origin {
            Some(origin) => around.send(origin, Packet::Answer(self.request.id, reply)),
            None => {
                around.agenda.note(format_args!("#{} is answered {reply:?}", self.request.id));
                around.referee.on_reply(self.request.id, reply);
            }
        }
    }
}
