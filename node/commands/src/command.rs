//! What is known about a command before it runs.

use epsilon_resp::Request;

use crate::lookup::fingerprint;
use crate::{CacheCommand, CommandError, Context, KeyPositions, Keys, NodeCommand};

/// One row of the command table.
#[derive(Clone, Copy, Debug)]
pub struct Command {
    /// In lower case.
    pub name: &'static str,
    /// The number of arguments, the name included. A negative arity is a minimum, as in Redis.
    pub arity: i8,
    pub flags: Flags,
    pub keys: Keys,
    pub action: Action,
    /// How to split the command when its keys are on several nodes. `None`: they must share one.
    pub spread: Option<Spread>,
    pub group: Group,
    /// The command's place in [`all`](crate::all), for keeping counters in an array.
    pub index: usize,
    pub(crate) fingerprint: u64,
}

/// Writes one reply, or returns an error before it has changed any key. The request's arity has been checked.
pub type Handler = fn(&mut Context<'_>, Request<'_>) -> Result<(), CommandError>;

/// Who runs a command.
#[derive(Clone, Copy, Debug)]
pub enum Action {
    /// Pass it to [`Context::run`] on the node that has the keys.
    Data(Handler),
    Node(NodeCommand),
    /// Runs on the node that has the key, and not within a transaction or a script.
    Cache(CacheCommand),
}

/// How the replies to the parts of a split command become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// An array with one element for each key, in the order of the request.
    Gather,
    /// `OK` if every part says so.
    AllOk,
    /// The sum of the integers.
    Sum,
}

/// The family of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    String,
    Bitmap,
    Generic,
    Hash,
    Set,
    SortedSet,
    List,
    Transactions,
    Scripting,
    PubSub,
    Connection,
    Server,
    Cluster,
    Epsilon,
}

impl Group {
    /// As in `COMMAND DOCS`.
    pub fn name(self) -> &'static str {
        match self {
            Group::String => "string",
            Group::Bitmap => "bitmap",
            Group::Generic => "generic",
            Group::Hash => "hash",
            Group::Set => "set",
            Group::SortedSet => "sorted-set",
            Group::List => "list",
            Group::Transactions => "transactions",
            Group::Scripting => "scripting",
            Group::PubSub => "pubsub",
            Group::Connection => "connection",
            Group::Server => "server",
            Group::Cluster => "cluster",
            Group::Epsilon => "epsilon",
        }
    }
}

/// A set of a command's properties.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags(u16);

impl Flags {
    pub const NONE: Self = Self(0);
    /// May change keys.
    pub const WRITE: Self = Self(1);
    /// Reads keys and changes none.
    pub const READONLY: Self = Self(1 << 1);
    /// May need more memory, so it is refused when none can be freed.
    pub const MAY_GROW: Self = Self(1 << 2);
    /// Takes constant or logarithmic time for each argument.
    pub const FAST: Self = Self(1 << 3);
    /// May be sent before logging in.
    pub const NO_AUTH: Self = Self(1 << 4);
    /// Is refused between `MULTI` and `EXEC`.
    pub const NO_MULTI: Self = Self(1 << 5);
    /// Needs only a key's presence and deadline, which stay in memory while its value is on disk.
    pub const BLIND: Self = Self(1 << 6);
    /// A miss is loaded from the key's origin.
    pub const READS_THROUGH: Self = Self(1 << 7);

    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// As in `COMMAND INFO`.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let names = [
            (Self::WRITE, "write"),
            (Self::READONLY, "readonly"),
            (Self::MAY_GROW, "denyoom"),
            (Self::FAST, "fast"),
            (Self::NO_AUTH, "no_auth"),
            (Self::NO_MULTI, "no_multi"),
        ];
        names.into_iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, name)| name)
    }
}

impl Command {
    pub(crate) const fn new(
        group: Group,
        name: &'static str,
        arity: i8,
        flags: Flags,
        keys: Keys,
        action: Action,
    ) -> Self {
        Self {
            name,
            arity,
            flags,
            keys,
            action,
            spread: None,
            group,
            index: 0,
            fingerprint: fingerprint(name.as_bytes()),
        }
    }

    pub(crate) const fn spread(self, spread: Spread) -> Self {
        Self { spread: Some(spread), ..self }
    }

    /// Whether a request may have so many arguments, the name included. Keys that come with values must each have
    /// theirs, so that a command is refused whole and not after it has been split.
    #[inline]
    pub fn accepts_arity(&self, arguments: usize) -> bool {
        let arity = usize::from(self.arity.unsigned_abs());
        if self.arity >= 0 {
            return arguments == arity;
        }
        arguments >= arity && (self.keys != Keys::PAIRS || arguments % 2 == 1)
    }

    /// Whether it acts on one string, and so is quick and makes one change at most.
    #[inline]
    pub fn is_simple(&self) -> bool {
        self.group == Group::String && matches!(self.keys, Keys::Range { last: 1, .. })
    }

    /// The indexes of the request's keys. A request too malformed to have keys gets its error from the handler, which
    /// then touches none.
    #[inline]
    pub fn key_positions(&self, request: Request<'_>) -> KeyPositions {
        self.keys.positions(request)
    }
}
