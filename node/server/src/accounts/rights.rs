//! What an account may ask for, and which keys and channels it may know of.

use epsilon_commands::{Action, CacheCommand, Keyword, NodeCommand, Subscription};
use epsilon_control::access::AccessLevel;

use super::Account;
use crate::execute::Job;

const READ: AccessLevel = AccessLevel::ReadOnly;
const WRITE: AccessLevel = AccessLevel::ReadWrite;
const ADMIN: AccessLevel = AccessLevel::Admin;

/// The message is the whole error reply.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Denial {
    #[error("NOPERM User {user} has no permissions to run the '{command}' command")]
    Command { user: String, command: &'static str },
    #[error("NOPERM No permissions to access a key")]
    Key,
    #[error("NOPERM No permissions to access a channel")]
    Channel,
    #[error("ERR too many requests: requestsPerSecond of user {user} is {rate}")]
    Rate { user: String, rate: u64 },
    #[error("TRYAGAIN The user's rights are being changed; the command did not run")]
    Unknown,
}

enum Need {
    Level(AccessLevel),
    /// That level, and no prefixes: the command is about other users' keys too.
    Unconfined(AccessLevel),
}

impl Account {
    pub fn permit(&self, job: &Job<'_>) -> Result<(), Denial> {
        let is_allowed = match need(job) {
            Need::Level(level) => self.access >= level,
            Need::Unconfined(level) => self.access >= level && !self.is_confined(),
        };
        if !is_allowed {
            return Err(Denial::Command { user: self.name.clone(), command: job.command.name });
        }
        let (request, check) = (job.request, |is_allowed: bool, denial| is_allowed.then_some(()).ok_or(denial));
        match job.command.action {
            _ if !self.is_confined() => Ok(()),
            Action::Node(NodeCommand::Peek) => check(self.allows(request.arg(1)), Denial::Key),
            Action::Node(NodeCommand::Invalidate) if request.arg(1).eq_ignore_ascii_case(b"key") => {
                check(request.get(2).is_none_or(|key| self.allows(key)), Denial::Key)
            }
            Action::Node(NodeCommand::Publish | NodeCommand::ShardPublish) => {
                check(self.allows(request.arg(1)) && notification(request.arg(1)).is_none(), Denial::Channel)
            }
            // A pattern may be anything, since each message is checked.
            Action::Node(NodeCommand::Subscribe(Subscription::Channel | Subscription::ShardChannel)) => {
                check(request.args_from(1).all(|channel| self.may_know_channel(channel)), Denial::Channel)
            }
            _ => check(job.command.key_positions(request).all(|at| self.allows(request.arg(at))), Denial::Key),
        }
    }

    #[inline]
    pub fn allows(&self, key: &[u8]) -> bool {
        !self.is_confined() || self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    pub fn may_know_channel(&self, channel: &[u8]) -> bool {
        match notification(channel) {
            Some(Notification::ForKey(key)) => self.allows(key),
            Some(Notification::NamesKey) => true,
            None => self.allows(channel),
        }
    }

    pub fn may_hear(&self, channel: &[u8], payload: &[u8]) -> bool {
        match notification(channel) {
            Some(Notification::NamesKey) => self.allows(payload),
            _ => self.may_know_channel(channel),
        }
    }
}

/// It names every command of the node's, so that a new one cannot be left out. Those that span the keyspace, or tell of
/// clients, leave out by themselves what is not the account's.
fn need(job: &Job<'_>) -> Need {
    use NodeCommand::*;
    let command = match job.command.action {
        Action::Node(command) => command,
        Action::Cache(CacheCommand::Load) => return Need::Level(WRITE),
        Action::Cache(_) | Action::Data(_) => return Need::Level(if job.writes() { WRITE } else { READ }),
    };
    let subcommand = Keyword::new(job.request.get(1).unwrap_or_default());
    match (command, &*subcommand) {
        (Config, b"set") | (Script, b"flush") => Need::Level(ADMIN),
        (SlowLog, b"reset") | (Warm, _) | (Fence | Swept | Survey, _) => Need::Unconfined(ADMIN),
        (Stats | Health, _) => Need::Unconfined(READ),
        (FlushDb | FlushAll | Invalidate | Publish | ShardPublish, _) => Need::Level(WRITE),
        (Eval { .. }, _) => Need::Level(if job.writes() { WRITE } else { READ }),
        (
            Ping | Echo | Quit | Reset | Hello | Auth | Select | Client | Command | Config | Info | Time | Correlate,
            _,
        )
        | (DbSize | Keys | Scan | RandomKey | List | HotKeys | Peek | Read | ReadMany | Explain, _)
        | (Cluster | ReadOnly | ReadWrite | Asking | Wait | SlowLog | Script, _)
        | (Multi | Exec | Discard | Watch | Unwatch | Subscribe(_) | Unsubscribe(_) | PubSub, _) => Need::Level(READ),
    }
}

enum Notification<'a> {
    ForKey(&'a [u8]),
    /// Each message is a key.
    NamesKey,
}

/// `None` for a channel that is not the server's own.
fn notification(channel: &[u8]) -> Option<Notification<'_>> {
    if let Some(rest) = channel.strip_prefix(b"__keyspace@") {
        let key = rest.iter().position(|&byte| byte == b':').map_or(&[][..], |colon| &rest[colon + 1..]);
        return Some(Notification::ForKey(key));
    }
    (channel.starts_with(b"__keyevent@") || channel == b"__redis__:invalidate").then_some(Notification::NamesKey)
}
