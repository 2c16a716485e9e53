//! What a data command runs against.

use epsilon_resp::{Reply, Request};
use epsilon_values::{Expiry, Keyspace, NewValue};

use crate::{CommandError, Handler};

pub struct Context<'a> {
    pub keyspace: &'a mut dyn Keyspace,
    pub reply: &'a mut Reply,
    pub random: &'a mut fastrand::Rng,
}

impl Context<'_> {
    /// Runs a command whose arity has been checked, and appends exactly one reply. Returns whether it succeeded.
    #[inline]
    pub fn run(&mut self, handler: Handler, request: Request<'_>) -> bool {
        self.attempt(handler, request).is_none()
    }

    /// As [`run`](Self::run), but returns the error that it has replied with.
    #[inline]
    pub fn attempt(&mut self, handler: Handler, request: Request<'_>) -> Option<CommandError> {
        let start = self.reply.bytes.len();
        let error = handler(self, request).err()?;
        self.reply.bytes.truncate(start);
        self.reply.error(&error);
        Some(error)
    }

    #[inline]
    pub(crate) fn put_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) -> Result<(), CommandError> {
        self.keyspace.check_size(key, value.len())?;
        self.keyspace.put(key, NewValue::String(value), expiry);
        Ok(())
    }
}

/// Stops a reply that repeats stored values from growing far beyond both the request and the data.
pub(crate) struct ReplyBudget {
    start: usize,
    max_bytes: usize,
}

impl ReplyBudget {
    /// For a reply with an element for each argument, which may all name the same large value.
    pub fn for_lookups(context: &Context) -> Self {
        Self { start: context.reply.bytes.len(), max_bytes: context.keyspace.max_reply_bytes() }
    }

    /// For a reply whose length is just a number in the request.
    pub fn for_repeats(reply: &Reply, max_reply_bytes: usize) -> Self {
        Self { start: reply.bytes.len(), max_bytes: max_reply_bytes.min(16 << 20) }
    }

    /// Called before each element, so that one value of any size can always be read.
    #[inline]
    pub fn check(&self, reply: &Reply) -> Result<(), CommandError> {
        let Self { start, max_bytes } = *self;
        if reply.bytes.len() - start > max_bytes { Err(CommandError::ReplyTooLarge { max_bytes }) } else { Ok(()) }
    }
}
