//! The cluster's users.
//!
//! A client's node checks each request against its [`Account`]: see `rights`. Keys that a request does not name, as in
//! a script or a scan, are checked by their owner, which a job tells whose it is. `guessing` slows failed logins.

mod guessing;
mod rights;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use epsilon_control::access::AccessLevel;
use epsilon_control::message::{Password, Settings};
use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

pub use guessing::Guessing;
pub use rights::Denial;

pub const DEFAULT_USER: &str = "default";

/// Stands for a confined account, the same on every node. 0 stands for any other.
pub type Tenant = u64;

/// It lasts for as long as its user's rights stay the same, and so do the connections that have logged in to it.
pub struct Account {
    pub name: String,
    pub access: AccessLevel,
    /// Empty: every key.
    pub prefixes: Vec<Box<[u8]>>,
    pub tenant: Tenant,
    /// It takes no password.
    is_open: AtomicBool,
    /// 0: no limit.
    requests_per_second: AtomicU64,
    /// The requests that it may still make, and when that was worked out.
    allowance: Mutex<(f64, u64)>,
}

pub struct Accounts {
    /// Each with the digests of its passwords.
    by_name: HashMap<String, (Arc<Account>, Vec<Digest>)>,
    by_tenant: HashMap<Tenant, Arc<Account>>,
}

impl Accounts {
    pub fn new(settings: &Settings, earlier: Option<&Self>) -> Self {
        let mut accounts = Self { by_name: HashMap::new(), by_tenant: HashMap::new() };
        for user in &settings.users {
            let account = Account::new(&user.name, user.access, &user.prefixes, false);
            accounts.add(account, user.passwords.iter(), user.requests_per_second, earlier);
        }
        let default = Account::new(DEFAULT_USER, AccessLevel::Admin, &[], settings.password.is_none());
        accounts.add(default, settings.password.iter().chain(&settings.previous_password), None, earlier);
        accounts
    }

    /// That of a connection which has not logged in. Unless it [is open](Account::is_open), it may only do that.
    pub fn default_account(&self) -> Arc<Account> {
        self.by_name[DEFAULT_USER].0.clone()
    }

    /// Digests have one length, so neither a password nor its length, nor whether the user exists, shows in the time.
    pub fn check(&self, name: &[u8], password: &[u8]) -> Option<Arc<Account>> {
        let (given, known) = (digest(&SHA256, password), str::from_utf8(name).ok().and_then(|it| self.by_name.get(it)));
        let is_right = (0..2).fold(Choice::from(0), |is_right, at| {
            let expected = known.and_then(|(_, digests)| digests.get(at));
            is_right
                | Choice::from(u8::from(expected.is_some())) & expected.unwrap_or(&given).as_ref().ct_eq(given.as_ref())
        });
        known.filter(|(account, _)| account.is_open() | bool::from(is_right)).map(|(account, _)| account.clone())
    }

    pub fn has(&self, account: &Arc<Account>) -> bool {
        self.by_name.get(&account.name).is_some_and(|(current, _)| Arc::ptr_eq(current, account))
    }

    /// Fails for a tenant whose rights have changed since its job set out, or that this node has yet to hear of.
    pub fn confined(&self, tenant: Tenant) -> Result<Arc<Account>, Denial> {
        self.by_tenant.get(&tenant).cloned().ok_or(Denial::Unknown)
    }

    fn add<'a>(
        &mut self,
        account: Account,
        passwords: impl Iterator<Item = &'a Password>,
        requests_per_second: Option<u64>,
        earlier: Option<&Self>,
    ) {
        let known = earlier.and_then(|earlier| earlier.by_name.get(&account.name)).map(|(known, _)| known);
        let is_same = |it: &&Arc<Account>| (it.access, &it.prefixes) == (account.access, &account.prefixes);
        let is_open = account.is_open();
        let account = known.filter(is_same).cloned().unwrap_or_else(|| Arc::new(account));
        account.is_open.store(is_open, Relaxed);
        account.requests_per_second.store(requests_per_second.unwrap_or(0), Relaxed);
        self.by_tenant.extend(account.is_confined().then(|| (account.tenant, account.clone())));
        let digests = passwords.map(|password| digest(&SHA256, password.0.as_bytes())).collect();
        self.by_name.insert(account.name.clone(), (account, digests));
    }
}

impl Account {
    fn new(name: &str, access: AccessLevel, prefixes: &[String], is_open: bool) -> Self {
        let prefixes = if prefixes.iter().any(String::is_empty) { &[] } else { prefixes };
        let identity = serde_json::to_vec(&(name, access, prefixes)).unwrap_or_default();
        Self {
            name: name.to_owned(),
            access,
            prefixes: prefixes.iter().map(|prefix| prefix.as_bytes().into()).collect(),
            tenant: if prefixes.is_empty() { 0 } else { xxhash_rust::xxh3::xxh3_64(&identity) | 1 },
            is_open: is_open.into(),
            requests_per_second: 0.into(),
            allowance: Mutex::new((f64::MAX, 0)),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    #[inline]
    pub fn is_confined(&self) -> bool {
        self.tenant != 0
    }

    /// It may see and do everything.
    #[inline]
    pub fn is_master(&self) -> bool {
        self.access == AccessLevel::Admin && !self.is_confined()
    }

    #[inline]
    pub fn is_unchecked(&self) -> bool {
        self.is_master() && self.requests_per_second.load(Relaxed) == 0
    }

    /// Counts one request on this node. A second's worth may come at once.
    pub fn admit_request(&self, now_ms: u64) -> Result<(), Denial> {
        let rate @ 1.. = self.requests_per_second.load(Relaxed) else { return Ok(()) };
        let (left, counted_ms) = &mut *self.allowance.lock();
        *left = (*left + (rate * now_ms.saturating_sub(*counted_ms)) as f64 / 1000.0).min(rate as f64);
        *counted_ms = now_ms.max(*counted_ms);
        if *left < 1.0 {
            return Err(Denial::Rate { user: self.name.clone(), rate });
        }
        *left -= 1.0;
        Ok(())
    }
}
