//! `EPSILON.KEYS`: a page of keys in byte order. Tables are in order of hash, so each page takes a whole scan.

use std::collections::BTreeSet;

use epsilon_commands::{CommandError, Keyword, ScanOptions};
use epsilon_resp::{Reply, Request, parse_integer};

use super::Outcome;
use super::keyspace::{Found, KEYS_STEP, next_page};
use crate::client::Session;

pub const DEFAULT_PAGE_KEYS: usize = 100;
pub const MAX_PAGE_KEYS: i64 = 10_000;

#[derive(Default)]
struct Range<'a> {
    prefix: &'a [u8],
    from: &'a [u8],
    after: Option<&'a [u8]>,
    before: Option<&'a [u8]>,
}

pub async fn run(request: Request<'_>, session: &Session, reply: &mut Reply) -> Outcome {
    let (range, limit) = parse(request)?;
    let pattern: Vec<_> = range.prefix.iter().flat_map(|&byte| [b'\\', byte]).chain([b'*']).collect();
    let mut options = ScanOptions { cursor: 0, count: KEYS_STEP, pattern: Some(&pattern), type_name: None };
    let (mut first, mut bytes) = (BTreeSet::<Box<[u8]>>::new(), 0);
    let max_bytes = session.node.configuration.load().max_value_bytes();
    loop {
        let mut page = Found::default();
        match next_page(session, options, &mut page, reply).await {
            Ok(cursor) => options.cursor = cursor,
            Err(failed) => {
                failed.write(reply);
                return Ok(());
            }
        }
        for (_, key) in page.frames().filter(|(_, key)| range.contains(key)) {
            if (first.len() < limit || first.last().is_some_and(|last| key < &**last)) && first.insert(key.into()) {
                bytes += key.len();
                bytes -= if first.len() > limit { first.pop_last().map_or(0, |last| last.len()) } else { 0 };
            }
        }
        if bytes > max_bytes {
            return Err(CommandError::ReplyTooLarge { max_bytes });
        } else if options.cursor == 0 {
            break;
        }
        tokio::task::yield_now().await;
    }
    reply.array(first.len());
    first.iter().for_each(|key| reply.bulk(key));
    Ok(())
}

fn parse(request: Request<'_>) -> Result<(Range<'_>, usize), CommandError> {
    let (mut range, mut limit, mut arguments) = (Range::default(), DEFAULT_PAGE_KEYS, request.args_from(1));
    while let Some(option) = arguments.next() {
        let value = arguments.next().ok_or(CommandError::Syntax)?;
        match &*Keyword::new(option) {
            b"prefix" => range.prefix = value,
            b"from" => range.from = value,
            b"after" => range.after = Some(value),
            b"before" => range.before = Some(value),
            b"limit" => {
                let asked = parse_integer(value).filter(|limit| (1..=MAX_PAGE_KEYS).contains(limit));
                limit = asked.ok_or(CommandError::Invalid("LIMIT must be from 1 to 10000"))? as usize;
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok((range, limit))
}

impl Range<'_> {
    fn contains(&self, key: &[u8]) -> bool {
        key >= self.from && self.after.is_none_or(|after| key > after) && self.before.is_none_or(|before| key < before)
    }
}
