//! The default user's password, which is whatever the connection Secret holds, and its rotation.
//!
//! When the password is edited, the one before moves to `previousPassword` and logs in for [`GRACE`] more. All of that
//! is kept in the Secret, so an operator that starts meanwhile carries on.

use epsilon_control::message::Password;
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use percent_encoding::percent_decode_str;
use ring::rand::SystemRandom;

use crate::children::secret::{PASSWORD_KEY, PREVIOUS_PASSWORD_KEY, PREVIOUS_UNTIL_ANNOTATION, URI_KEY, text};
use crate::digest::hex;

pub const GRACE: SignedDuration = SignedDuration::from_hours(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Passwords {
    /// There is one whether or not the cluster requires it.
    pub present: Password,
    pub previous: Previous,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Previous {
    None,
    Until(Password, Timestamp),
    /// It is still in the Secret. An apply cannot remove a key that someone else wrote until it has overwritten it.
    Expired,
}

impl Passwords {
    /// Given `in_use`, a deleted Secret comes back with it, and no client is locked out.
    pub fn settle(stored: Option<&Secret>, in_use: Option<&Self>, now: Timestamp) -> Self {
        let Some((stored, present)) = stored.and_then(|stored| Some((stored, password(stored, PASSWORD_KEY)?))) else {
            let mut passwords =
                in_use.cloned().unwrap_or_else(|| Self { present: generate(), previous: Previous::None });
            if !matches!(passwords.previous, Previous::Until(_, end) if now < end) {
                passwords.previous = Previous::None;
            }
            return passwords;
        };
        let new_end = Timestamp::from_second((now + GRACE).as_second()).unwrap_or(now);
        let end = stored.annotations().get(PREVIOUS_UNTIL_ANNOTATION).and_then(|text| text.parse().ok());
        let before = in_uri(stored).or_else(|| in_use.map(|passwords| passwords.present.clone()));
        let previous = match (before.filter(|before| *before != present), password(stored, PREVIOUS_PASSWORD_KEY)) {
            // Emptying the key in the same edit is how a leaked password is revoked at once.
            _ if text(stored, PREVIOUS_PASSWORD_KEY) == Some("") => Previous::None,
            (Some(replaced), _) => Previous::Until(replaced, new_end),
            (None, Some(_)) if end.is_some_and(|end| end <= now) => Previous::Expired,
            (None, Some(previous)) => Previous::Until(previous, end.unwrap_or(new_end)),
            (None, None) => Previous::None,
        };
        Self { present, previous }
    }

    pub fn previous(&self) -> Option<&Password> {
        match &self.previous {
            Previous::Until(password, _) => Some(password),
            Previous::None | Previous::Expired => None,
        }
    }
}

fn password(secret: &Secret, key: &str) -> Option<Password> {
    text(secret, key).filter(|text| !text.is_empty()).map(|text| Password(text.to_owned()))
}

/// An edit of the password leaves the old one in the URI, until the operator rewrites that.
fn in_uri(secret: &Secret) -> Option<Password> {
    let (_, rest) = text(secret, URI_KEY)?.split_once("://default:")?;
    let escaped = rest.split_once('@').map(|(escaped, _)| escaped).filter(|escaped| !escaped.is_empty())?;
    Some(Password(percent_decode_str(escaped).decode_utf8().ok()?.into_owned()))
}

fn generate() -> Password {
    let random = ring::rand::generate::<[u8; 16]>(&SystemRandom::new()).expect("the kernel has random numbers");
    Password(hex(&random.expose()))
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;
    use serde_json::json;

    use super::*;
    use crate::children::secret::ClientPort;
    use crate::children::{connection_secret, shop};

    /// The Secret after an operator that has just started has looked at it.
    fn settled(mut stored: Secret, edits: &[(&str, &str)], minute: i64) -> Secret {
        let edits = edits.iter().map(|(key, value)| ((*key).to_owned(), ByteString(value.as_bytes().into())));
        stored.data.get_or_insert_default().extend(edits);
        let passwords = Passwords::settle(Some(&stored), None, Timestamp::from_second(60 * minute).unwrap());
        connection_secret(&shop(json!({})), &passwords, &ClientPort::Plain)
    }

    fn first() -> Secret {
        settled(Secret::default(), &[(PASSWORD_KEY, "p@ss/é")], 0)
    }

    #[test]
    fn a_replaced_password_lasts_an_hour_through_restarts_and_then_leaves_the_secret() {
        let rotated = settled(first(), &[(PASSWORD_KEY, "new")], 10);
        assert_eq!(text(&rotated, PREVIOUS_PASSWORD_KEY), Some("p@ss/é"));
        assert_eq!(settled(rotated.clone(), &[], 69), rotated);
        let expired = settled(rotated, &[], 70);
        assert_eq!(text(&expired, PREVIOUS_PASSWORD_KEY), Some(""));
        assert_eq!(settled(expired, &[], 70), settled(Secret::default(), &[(PASSWORD_KEY, "new")], 0));
    }

    #[test]
    fn emptying_the_previous_password_revokes_it_at_once() {
        let revoked = settled(first(), &[(PASSWORD_KEY, "new"), (PREVIOUS_PASSWORD_KEY, "")], 10);
        assert_eq!((text(&revoked, PASSWORD_KEY), text(&revoked, PREVIOUS_PASSWORD_KEY)), (Some("new"), None));
    }

    #[test]
    fn an_emptied_password_does_not_count() {
        assert_eq!(text(&settled(first(), &[(PASSWORD_KEY, "")], 0), PASSWORD_KEY).map(str::len), Some(32));
    }
}
