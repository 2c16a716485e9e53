//! What a client is sent without having asked: published messages and invalidations.
//!
//! Any thread may post. The connection collects only when it has answered every request that it has begun, so an
//! invalidation never comes before the reply that it makes stale.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use epsilon_resp::Reply;
use parking_lot::Mutex;

use super::{Client, Profile};
use crate::health::Category;
use crate::node::Node;

/// All mailboxes may take one part in so many of the node's memory, and one of them half of that.
const MEMORY_SHARE: usize = 8;
const MAX_MAILBOX_BYTES: usize = 32 << 20;
/// A client with no more than this waiting is not to blame when the mailboxes are full.
const BLAMELESS_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Mailbox {
    mail: Mutex<Reply>,
    has_mail: AtomicBool,
    /// The connection is to end at once, even in the middle of a write.
    is_discarded: AtomicBool,
}

/// What all mailboxes hold.
#[derive(Default)]
pub struct MailTotals {
    pub bytes: AtomicUsize,
    pub overflows: AtomicUsize,
}

impl Client {
    /// A client that has fallen too far behind is disconnected instead, as in Redis.
    pub fn post(&self, node: &Node, write: impl FnOnce(&Profile, &mut Reply)) {
        let (profile, mut mail) = (self.profile.lock(), self.mailbox.mail.lock());
        if self.is_discarded() {
            return;
        }
        let (totals, waiting_bytes) = (&node.clients.mail, mail.bytes.len());
        mail.protocol = profile.protocol;
        write(&profile, &mut mail);
        let total_bytes = totals.bytes.fetch_add(mail.bytes.len() - waiting_bytes, Relaxed);
        let max_bytes = node.configuration.load().share_bytes(MEMORY_SHARE);
        if waiting_bytes > MAX_MAILBOX_BYTES.min(max_bytes / 2)
            || total_bytes > max_bytes && mail.bytes.len() > BLAMELESS_BYTES
        {
            drop(mail);
            totals.overflows.fetch_add(1, Relaxed);
            node.health.record(Category::Client, 1, "disconnected, since it reads its messages too slowly");
            let address = node.audit.pseudonym(self.address.ip());
            tracing::warn!(client = self.id, address, "disconnecting a client that reads too slowly");
            self.discard(node);
        } else if !mail.bytes.is_empty() && !self.mailbox.has_mail.swap(true, SeqCst) {
            self.wake();
        }
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        self.mailbox.has_mail.load(SeqCst)
    }

    pub fn mail_bytes(&self) -> usize {
        self.mailbox.mail.lock().bytes.len()
    }

    #[inline]
    pub fn collect_mail(&self, node: &Node, output: &mut Reply) {
        if self.has_mail() {
            output.bytes.append(&mut self.take_mail(node));
        }
    }

    /// Ends the connection without sending what it is owed.
    pub fn discard(&self, node: &Node) {
        self.cut_off();
        self.take_mail(node);
    }

    /// Leaves its mail to the end of the connection.
    pub(super) fn cut_off(&self) {
        self.mailbox.is_discarded.store(true, SeqCst);
        self.close();
    }

    #[inline]
    pub fn is_discarded(&self) -> bool {
        self.mailbox.is_discarded.load(SeqCst)
    }

    fn take_mail(&self, node: &Node) -> Vec<u8> {
        let mut mail = self.mailbox.mail.lock();
        self.mailbox.has_mail.store(false, SeqCst);
        node.clients.mail.bytes.fetch_sub(mail.bytes.len(), Relaxed);
        std::mem::take(&mut mail.bytes)
    }
}
