//! Error replies. Clients match on these texts, so they are those of Redis 7.2.

use epsilon_resp::Request;
use epsilon_values::Refusal;

use crate::Unsupported;

/// Why a command did nothing. The message is the whole error reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error("ERR unknown command '{name}', with args beginning with: {arguments}")]
    UnknownCommand { name: Box<str>, arguments: Box<str> },
    #[error("ERR unknown subcommand '{subcommand}'. Try {} HELP.", command.to_uppercase())]
    UnknownSubcommand { command: &'static str, subcommand: Box<str> },
    #[error("ERR '{name}' is not supported: Epsilon is a cache, and has no {}", family.feature)]
    Unsupported { name: Box<str>, family: &'static Unsupported },
    /// Holds the command's name, or `command|subcommand`.
    #[error("ERR wrong number of arguments for '{0}' command")]
    WrongArity(&'static str),
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR Unsupported option {0}")]
    UnsupportedOption(Box<str>),
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("BUSYKEY Target key name already exists.")]
    BusyKey,
    #[error("ERR at least 1 input key is needed for '{0}' command")]
    NoInputKeys(Box<str>),
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR value is not a valid float")]
    NotAFloat,
    #[error("ERR value is out of range, value must between {min} and {max}")]
    OutOfRange { min: i64, max: i64 },
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpireTime(&'static str),
    #[error("ERR DB index is out of range")]
    DatabaseOutOfRange,
    #[error("ERR the reply would be larger than {max_bytes} bytes: ask for less at a time")]
    ReplyTooLarge { max_bytes: usize },
    #[error("ERR {0}")]
    Refused(#[from] Refusal),
    /// A complaint that only one command makes.
    #[error("ERR {0}")]
    Invalid(&'static str),
}

const MAX_QUOTED_BYTES: usize = 128;

/// As much of a client's argument as an error repeats.
pub(crate) fn quoted(argument: &[u8]) -> Box<str> {
    String::from_utf8_lossy(&argument[..argument.len().min(MAX_QUOTED_BYTES)]).into()
}

impl CommandError {
    /// The error for a request whose name is not in the table. It says so if the command is left out on purpose.
    #[cold]
    pub fn unknown_command(request: Request<'_>) -> Self {
        let name = quoted(request.arg(0));
        if let Some(family) = Unsupported::find(request.arg(0)) {
            return Self::Unsupported { name, family };
        }
        let mut arguments = String::new();
        for argument in request.args_from(1) {
            let Some(room @ 1..) = MAX_QUOTED_BYTES.checked_sub(arguments.len()) else { break };
            arguments += &format!("'{}' ", quoted(&argument[..argument.len().min(room)]));
        }
        Self::UnknownCommand { name, arguments: arguments.into() }
    }

    pub fn unknown_subcommand(command: &'static str, subcommand: &[u8]) -> Self {
        Self::UnknownSubcommand { command, subcommand: quoted(subcommand) }
    }
}
