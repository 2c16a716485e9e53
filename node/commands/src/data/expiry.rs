//! Setting and reading deadlines.

use epsilon_resp::Request;
use epsilon_values::Expiry;

use super::Outcome;
use crate::arguments::integer;
use crate::error::quoted;
use crate::{CommandError, Context, Keyword};

/// One of the four ways in which a client writes a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TimeFormat {
    unit_ms: i64,
    is_from_now: bool,
}

impl TimeFormat {
    pub const SECONDS: Self = Self { unit_ms: 1000, is_from_now: true };
    pub const MILLISECONDS: Self = Self { unit_ms: 1, is_from_now: true };
    pub const UNIX_SECONDS: Self = Self { unit_ms: 1000, is_from_now: false };
    pub const UNIX_MILLISECONDS: Self = Self { unit_ms: 1, is_from_now: false };

    pub fn of_option(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::SECONDS),
            b"px" => Some(Self::MILLISECONDS),
            b"exat" => Some(Self::UNIX_SECONDS),
            b"pxat" => Some(Self::UNIX_MILLISECONDS),
            _ => None,
        }
    }

    /// `None` on overflow.
    pub fn to_unix_ms(self, time: i64, now_ms: u64) -> Option<i64> {
        time.checked_mul(self.unit_ms)?.checked_add_unsigned(self.origin_ms(now_ms))
    }

    fn origin_ms(self, now_ms: u64) -> u64 {
        if self.is_from_now { now_ms } else { 0 }
    }
}

/// `None` if the time has come, and the key must go.
pub(super) fn future(at_ms: i64, now_ms: u64) -> Option<Expiry> {
    u64::try_from(at_ms).ok().filter(|at_ms| *at_ms > now_ms).map(Expiry::At)
}

pub fn expire(context: &mut Context, request: Request) -> Outcome {
    set_deadline(context, request, TimeFormat::SECONDS, "expire")
}

pub fn pexpire(context: &mut Context, request: Request) -> Outcome {
    set_deadline(context, request, TimeFormat::MILLISECONDS, "pexpire")
}

pub fn expireat(context: &mut Context, request: Request) -> Outcome {
    set_deadline(context, request, TimeFormat::UNIX_SECONDS, "expireat")
}

pub fn pexpireat(context: &mut Context, request: Request) -> Outcome {
    set_deadline(context, request, TimeFormat::UNIX_MILLISECONDS, "pexpireat")
}

#[derive(Default)]
struct Conditions {
    has_none: bool,
    has_one: bool,
    is_later: bool,
    is_earlier: bool,
}

impl Conditions {
    fn parse(request: Request) -> Result<Self, CommandError> {
        let mut conditions = Self::default();
        for option in request.args_from(3) {
            match &*Keyword::new(option) {
                b"nx" => conditions.has_none = true,
                b"xx" => conditions.has_one = true,
                b"gt" => conditions.is_later = true,
                b"lt" => conditions.is_earlier = true,
                _ => return Err(CommandError::UnsupportedOption(quoted(option))),
            }
        }
        if conditions.has_none && (conditions.has_one || conditions.is_later || conditions.is_earlier) {
            return Err(CommandError::Invalid("NX and XX, GT or LT options at the same time are not compatible"));
        }
        if conditions.is_later && conditions.is_earlier {
            return Err(CommandError::Invalid("GT and LT options at the same time are not compatible"));
        }
        Ok(conditions)
    }

    fn allow(&self, current_ms: Option<u64>, new_ms: i64) -> bool {
        match current_ms.map(u64::cast_signed) {
            None => !self.has_one && !self.is_later,
            Some(current_ms) if self.is_later => new_ms > current_ms,
            Some(current_ms) if self.is_earlier => new_ms < current_ms,
            Some(_) => !self.has_none,
        }
    }
}

fn set_deadline(context: &mut Context, request: Request, format: TimeFormat, command: &'static str) -> Outcome {
    let (key, now_ms, conditions) = (request.arg(1), context.keyspace.now_ms(), Conditions::parse(request)?);
    let at_ms = format.to_unix_ms(integer(request.arg(2))?, now_ms).ok_or(CommandError::InvalidExpireTime(command))?;
    let is_allowed = context.keyspace.peek(key).is_some_and(|entry| conditions.allow(entry.expires_at_ms, at_ms));
    match future(at_ms, now_ms) {
        _ if !is_allowed => {}
        Some(expiry) => context.keyspace.set_expiry(key, expiry),
        None => _ = context.keyspace.remove(key),
    }
    context.reply.integer(is_allowed.into());
    Ok(())
}

pub fn persist(context: &mut Context, request: Request) -> Outcome {
    let key = request.arg(1);
    let has_deadline = context.keyspace.peek(key).is_some_and(|entry| entry.expires_at_ms.is_some());
    if has_deadline {
        context.keyspace.set_expiry(key, Expiry::Never);
    }
    context.reply.integer(has_deadline.into());
    Ok(())
}

pub fn ttl(context: &mut Context, request: Request) -> Outcome {
    report_deadline(context, request, TimeFormat::SECONDS)
}

pub fn pttl(context: &mut Context, request: Request) -> Outcome {
    report_deadline(context, request, TimeFormat::MILLISECONDS)
}

pub fn expiretime(context: &mut Context, request: Request) -> Outcome {
    report_deadline(context, request, TimeFormat::UNIX_SECONDS)
}

pub fn pexpiretime(context: &mut Context, request: Request) -> Outcome {
    report_deadline(context, request, TimeFormat::UNIX_MILLISECONDS)
}

fn report_deadline(context: &mut Context, request: Request, format: TimeFormat) -> Outcome {
    const NO_KEY: i64 = -2;
    const NO_DEADLINE: i64 = -1;
    let (origin_ms, unit_ms) = (format.origin_ms(context.keyspace.now_ms()), format.unit_ms.cast_unsigned());
    let rounded = |at_ms: u64| ((at_ms.saturating_sub(origin_ms) + unit_ms / 2) / unit_ms).cast_signed();
    let entry = context.keyspace.peek(request.arg(1));
    context.reply.integer(entry.map_or(NO_KEY, |entry| entry.expires_at_ms.map_or(NO_DEADLINE, rounded)));
    Ok(())
}
