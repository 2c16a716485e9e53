//! A bound on the memory of replies that are still being read.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{Mutex, MutexGuard, Semaphore};

use crate::FetchError;

/// Shared by a node's origins. Bytes count as they arrive, so a length that is only announced takes nothing.
#[derive(Clone)]
pub struct ReplyBudget(Arc<Account>);

struct Account {
    total_bytes: usize,
    free_bytes: Semaphore,
    /// Lets one reply at a time finish past the budget. Half-read replies could otherwise all wait for each other.
    overdraft: Mutex<()>,
}

impl ReplyBudget {
    pub fn new(bytes: usize) -> Self {
        let total_bytes = bytes.min(u32::MAX as usize);
        Self(Arc::new(Account { total_bytes, free_bytes: Semaphore::new(total_bytes), overdraft: Mutex::new(()) }))
    }

    pub(crate) fn body(&self, max_bytes: usize) -> Body<'_> {
        let max_bytes = max_bytes.min(self.0.total_bytes);
        Body { account: &self.0, max_bytes, bytes: Vec::new(), charged_bytes: 0, overdraft: None }
    }
}

/// One reply so far.
pub(crate) struct Body<'a> {
    account: &'a Account,
    max_bytes: usize,
    bytes: Vec<u8>,
    charged_bytes: usize,
    overdraft: Option<MutexGuard<'a, ()>>,
}

impl Body<'_> {
    pub fn check_length(&self, bytes: u64) -> Result<(), FetchError> {
        if bytes > self.max_bytes as u64 { Err(FetchError::TooLarge { max_bytes: self.max_bytes }) } else { Ok(()) }
    }

    pub async fn push(&mut self, chunk: &[u8]) -> Result<(), FetchError> {
        let length = self.bytes.len() + chunk.len();
        self.check_length(length as u64)?;
        if length > self.bytes.capacity() {
            let capacity = (self.bytes.capacity() * 2).clamp(length, self.max_bytes);
            self.charge(capacity - self.bytes.capacity()).await;
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
        self.bytes.extend_from_slice(chunk);
        Ok(())
    }

    async fn charge(&mut self, bytes: usize) {
        if self.overdraft.is_some() {
            return;
        }
        tokio::select! {
            biased;
            Ok(permit) = self.account.free_bytes.acquire_many(bytes as u32) => {
                permit.forget();
                self.charged_bytes += bytes;
            }
            overdraft = self.account.overdraft.lock() => self.overdraft = Some(overdraft),
        }
    }

    pub fn finish(mut self) -> Bytes {
        std::mem::take(&mut self.bytes).into_boxed_slice().into()
    }
}

impl Drop for Body<'_> {
    fn drop(&mut self) {
        self.account.free_bytes.add_permits(self.charged_bytes);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;

    #[tokio::test]
    async fn one_reply_finishes_past_a_spent_budget_while_the_others_wait() {
        let budget = ReplyBudget::new(100);
        let (mut first, mut second) = (budget.body(100), budget.body(100));
        first.push(&[1; 50]).await.unwrap();
        second.push(&[2; 50]).await.unwrap();
        first.push(&[1; 50]).await.unwrap();
        let mut waiting = pin!(second.push(&[2; 50]));
        assert!(waiting.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        assert_eq!(first.finish(), [1; 100].as_slice());
        waiting.await.unwrap();
    }

    #[tokio::test]
    async fn no_reply_is_larger_than_the_whole_budget() {
        let budget = ReplyBudget::new(10);
        assert_eq!(budget.body(100).push(&[0; 11]).await, Err(FetchError::TooLarge { max_bytes: 10 }));
    }
}
